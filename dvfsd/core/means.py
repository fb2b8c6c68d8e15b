"""The means by which a program can be given its speed. `status` imports this, so it needs no numpy."""

from collections.abc import Mapping

# For each value of the key `steer`, the means that are tried, best first. "clocks" is always the last resort.
STEERS: Mapping[str, tuple[str, ...]] = {
    "clocks": (),
    "uclamp": ("uclamp",),
    "pool": ("pool",),
    "auto": ("uclamp", "pool"),
}
MEANS = (*STEERS["auto"], "clocks")
