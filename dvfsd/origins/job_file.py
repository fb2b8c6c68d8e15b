"""What Slurm's prolog leaves for the daemon, and the goal in it.

The file is named after the job's id. Its fields each end in a NUL: the version, the uid, the user, the account,
the SLUID and the comment. The epilog adds `.ended` to its name.
"""

import re
from pathlib import Path
from typing import NamedTuple

from dvfsd.config import Aim, Tenancy
from dvfsd.config.tenancy import job_goal_keys
from dvfsd.core.errors import ConfigError
from dvfsd.core.storage import read_regular
from dvfsd.goals import GoalSpec
from dvfsd.inputs.document import plain_spaces
from dvfsd.origins.stated import stated_aim

_MOST_COMMENT_BYTES = 4096
# As in "nightly; dvfsd=slowdown:2,5 %".
_STATED = re.compile(r"""(?i)(?<![\w-])dvfsd\s*=\s*["']?((?:\d,\d(?: %)?|\d %|: |[^\s,;"'])*)""")
# As in "dvfsd:off" or "dvfsd slowdown 5%".
_MEANT = re.compile(r"""(?i)(?<![\w-])-*dvfsd(?:[\s:/._"'-]+(?:goal|off|none|demand|slowdown)\b|:\S)""")
# With no tolerance the band stays open, whatever else would cover the job's CPUs.
FULL_SPEED = Aim(GoalSpec("demand", None, {"tolerance": 0.0}))


class JobFile(NamedTuple):
    uid: int
    user: str
    account: str
    sluid: str
    comment: bytes
    began_at: float  # by the wall clock


def read_job_file(path: Path) -> JobFile:
    """Raises OSError or ValueError."""
    version, *fields = read_regular(path, 4 * _MOST_COMMENT_BYTES).split(b"\0")
    if version != b"1":
        raise ValueError("it is of a version that this dvfsd does not know")
    uid, user, account, sluid, comment, _ = fields
    if not re.fullmatch(rb"\w*", sluid):
        raise ValueError("its SLUID is not one")
    user_name, account_name = (text.decode(errors="replace") for text in (user, account))
    return JobFile(int(uid), user_name, account_name, sluid.decode(), comment, path.stat().st_mtime)


def job_aim(comment: bytes, rules: Tenancy) -> tuple[Aim | None, str]:
    """With where it was stated. The comment may hold other words too. Raises ConfigError."""
    if len(comment) > _MOST_COMMENT_BYTES:
        raise ConfigError(f"the comment is longer than {_MOST_COMMENT_BYTES} bytes")
    text = plain_spaces(comment.decode(errors="replace"))
    if not (stated := _STATED.findall(text)) and _MEANT.search(text):
        raise ConfigError("the comment seems to state a goal, but lacks the = sign; write it like dvfsd=off")
    if not stated:
        return rules.default, "default"
    if len(stated) > 1:
        raise ConfigError("the comment has dvfsd= more than once; keep one")
    keys = job_goal_keys(stated[0])
    return (stated_aim(keys, rules, "the comment") if keys else FULL_SPEED), "comment"
