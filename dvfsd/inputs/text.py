"""The one place where a user's file becomes text."""

import codecs
import os
from pathlib import Path

from dvfsd.core.errors import ConfigError, reason
from dvfsd.core.storage import read_regular

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most_bytes: int, *, numbers_only: bool = False) -> str:
    """The file's text with plain newlines. With `numbers_only`, an unknown code page does no harm."""
    try:
        data = b"" if str(path) == os.devnull else read_regular(path, most_bytes)
    except (OSError, ValueError) as error:
        raise ConfigError(f"{path}: cannot read it: {reason(error)}") from error
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not (numbers_only and encoding == "utf-8"):
            line = data.count(b"\n", 0, error.start) + 1
            raise ConfigError(f"{path}: line {line} is not {encoding.upper()} text; save it as UTF-8") from error
        text = data.decode("latin-1")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
