"""The failures that dvfsd expects. Each message gives the cause and, where there is one, the remedy."""

from collections.abc import Sequence


class DvfsdError(Exception):
    """Base of every expected failure."""


class ConfigError(DvfsdError):
    """A file that the user wrote is wrong. `problems` lists everything that was found."""

    def __init__(self, problems: str | Sequence[str]) -> None:
        self.problems = [problems] if isinstance(problems, str) else list(problems)
        super().__init__("\n".join(self.problems))


class SourceError(DvfsdError):
    """An application's counter could not be read."""


class BudgetError(DvfsdError):
    """A budget's record is missing or unusable, or does not allow what was asked."""


class StoreError(BudgetError):
    """A budget's store did not answer, or refused. A write may have been stored even so."""


class PresenceError(DvfsdError):
    """It cannot be seen where a program runs."""


class KernelFileError(DvfsdError):
    """A file under /sys or /proc refused a read or a write."""

    def __init__(self, message: str, errno: int | None = None) -> None:
        super().__init__(message)
        self.errno = errno


def reason(error: BaseException) -> str:
    """An error's own words, without the errno and path that OSError adds."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
