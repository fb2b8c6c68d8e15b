"""The files that add to a configuration: dvfsd.d/*.toml beside dvfsd.toml."""

import os
from pathlib import Path

from dvfsd.core.errors import ConfigError, reason
from dvfsd.core.logs import log, printable

_MOST_FILES = 1024


def drop_ins(path: Path) -> list[Path]:
    """In the order of their names. Files that were probably meant to be among them are warned of."""
    folder = path.parent / f"{path.stem}.d"
    try:
        # Editors and Kubernetes keep files of their own under names that begin with a dot.
        names = sorted(name for name in os.listdir(folder) if not name.startswith("."))
    except (FileNotFoundError, NotADirectoryError):
        names = []
    except OSError as error:
        raise ConfigError(printable(f"{folder}: {reason(error)}; make it a folder that dvfsd can read")) from error
    files = [folder / name for name in names if name.lower().endswith(".toml")]
    if len(files) > _MOST_FILES:
        raise ConfigError(printable(f"{folder}: it has more than {_MOST_FILES} files; merge some"))
    hints = [f"{folder / name} is not read; end its name in .toml" for name in names if name.endswith(".conf")]
    for name in ("conf.d", "config.d", "workloads.d", f"{path.name}.d", f"{path.stem}.conf.d"):
        if (other := path.parent / name) != folder and any(other.glob("*.toml")):
            hints.append(f"the files in {other} are not read; move them to {folder}")
    for hint in hints:
        log.warning("%s", printable(hint))
    return files
