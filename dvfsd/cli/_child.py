"""For `exec`: a command that exists before it starts, so that it can be followed from its first instruction."""

import os
import pwd
import signal
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NoReturn, Self

from dvfsd.core.errors import DvfsdError


class Child:
    """`streams` has the descriptors that replace the command's own, by number."""

    def __init__(self, argv: Sequence[str], streams: Mapping[int, int], user: pwd.struct_passwd | None) -> None:
        (waiting, self._go), (self._failure, failing) = os.pipe(), os.pipe()
        self.pid = os.fork()
        if not self.pid:
            os.close(self._go)
            _wait_and_exec(argv, streams, user, waiting, failing)
        os.close(waiting)
        os.close(failing)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """One that was never started ends here."""
        os.close(self._go)
        os.close(self._failure)
        os.waitpid(self.pid, os.WNOHANG)

    def start(self) -> None:
        """Raises OSError if the program cannot be run."""
        with suppress(BrokenPipeError):
            os.write(self._go, b"\n")
        if number := os.read(self._failure, 16):
            raise OSError(int(number), os.strerror(int(number)))

    def status(self) -> int | None:
        """As a shell gives it, once it has ended. It is not reaped, so its last CPU time can still be read."""
        if not (ended := os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)):
            return None
        return ended.si_status if ended.si_code == os.CLD_EXITED else 128 + ended.si_status


def user_named(name: str) -> pwd.struct_passwd:
    try:
        user = pwd.getpwuid(int(name)) if name.isdecimal() else pwd.getpwnam(name)
    except (KeyError, OverflowError):
        raise DvfsdError(f"--user: there is no user {name!r}") from None
    if os.geteuid() not in (0, user.pw_uid):
        raise DvfsdError("--user: only root can run a command as another user; use sudo, or leave it out")
    return user


def _switch_user(user: pwd.struct_passwd) -> None:
    if os.geteuid() == 0:
        os.initgroups(user.pw_name, user.pw_gid)
        os.setgid(user.pw_gid)
        os.setuid(user.pw_uid)
    os.environ.update(HOME=user.pw_dir, USER=user.pw_name, LOGNAME=user.pw_name, SHELL=user.pw_shell)


def _wait_and_exec(
    argv: Sequence[str], streams: Mapping[int, int], user: pwd.struct_passwd | None, waiting: int, failing: int
) -> NoReturn:
    try:
        if os.read(waiting, 1):
            for number, descriptor in streams.items():
                os.dup2(descriptor, number)
            # Python ignores these, and a program would inherit that.
            for ignored in (signal.SIGPIPE, signal.SIGXFSZ):
                signal.signal(ignored, signal.SIG_DFL)
            if user:
                _switch_user(user)
            os.execvp(argv[0], list(argv))
    except OSError as error:
        os.write(failing, b"%d" % (error.errno or 0))
    finally:
        os._exit(1)
