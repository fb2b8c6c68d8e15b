"""A cap whose size no file gives, such as a cooling device's. It is learned from the ceiling that it leaves."""

from dvfsd.linux.knobs.knob import LATE_STEPS


class InferredCap:
    __slots__ = ("_changed_at", "_khz", "causes")

    def __init__(self, causes: tuple[int, ...] = (), khz: int = 0) -> None:
        self.causes = causes  # the state of each, or nothing if there is no such cap
        self._khz = khz  # 0 while the size is unknown
        self._changed_at = 0

    def follow(self, causes: tuple[int, ...], step: int, *, resized: bool) -> bool:
        """Whether the cap may have changed."""
        if changed := resized or causes != self.causes:
            self.causes, self._khz, self._changed_at = causes, 0, step
        return changed

    def explains(self, ceiling_khz: int, *, likely: bool) -> bool:
        """The same causes give the same cap. `likely` decides while its size is unknown."""
        return bool(self.causes) and (ceiling_khz == self._khz if self._khz else likely)

    def note(self, ceiling_khz: int, step: int, *, moved: bool) -> None:
        """A ceiling that has not moved may be from before the change."""
        if moved or step - self._changed_at > LATE_STEPS:
            self._khz = ceiling_khz
