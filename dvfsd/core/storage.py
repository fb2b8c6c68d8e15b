"""Reading and writing whole files safely."""

import os
import stat
from contextlib import suppress
from pathlib import Path


def open_regular(path: Path | str) -> tuple[int, os.stat_result]:
    """A descriptor to read from. Anything that could block or never end raises OSError at once."""
    # Checked before opening too, because merely opening some devices has effects.
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise OSError("not a regular file")
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    if not stat.S_ISREG((status := os.fstat(descriptor)).st_mode):
        os.close(descriptor)
        raise OSError("not a regular file")
    return descriptor, status


def read_regular(path: Path | str, most_bytes: int) -> bytes:
    descriptor, status = open_regular(path)
    try:
        chunks, size = [], 0
        while size <= most_bytes and (
            chunk := os.read(descriptor, min(max(status.st_size, 4096), most_bytes) + 1)
        ):
            chunks.append(chunk)
            size += len(chunk)
        if size > most_bytes:
            raise OSError(f"larger than the limit of {most_bytes / 2**20:g} MiB")
        return b"".join(chunks)
    finally:
        os.close(descriptor)


def write_atomically(path: Path, text: str) -> None:
    """Replace `path`, so that a reader or a crash sees either the old text or the new."""
    temporary = path.with_name(f".{path.name}.new")
    try:
        temporary.unlink(missing_ok=True)
        with open(temporary, "x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError:
        with suppress(OSError):
            temporary.unlink()
        raise
