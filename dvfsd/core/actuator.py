"""What an actuator must provide. Ownership, the journal and restoring come from `dvfsd.linux.knobs`."""

from typing import Protocol, TypeVar

Value = TypeVar("Value", int, str)


class Actuator(Protocol[Value]):
    """One setting of the kernel's. Either method may raise KernelFileError."""

    def read(self) -> Value | None:
        """None if the setting is not there. An empty string is a value like any other."""

    def write(self, value: Value) -> None: ...
