"""Whatever the order of loads, caps and other writers, a run leaves the requests that others last made."""

import tempfile
from pathlib import Path

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import dvfsd
from dvfsd.linux.knobs.restore import restore
from fake_linux.kernel import UNSET, Kernel
from fake_linux.tree import TOP_KHZ
from harness import CAPPED, TOLERANT, abandon, config

DRIVERS = [("intel_pstate", "powersave"), ("intel_cpufreq", "schedutil"), ("cppc_cpufreq", "ondemand")]
EVENTS = st.one_of(
    st.tuples(st.just("scaling_max_freq"), st.sampled_from([2_000_000, 2_600_000])),
    st.tuples(st.just("scaling_min_freq"), st.sampled_from([1_000_000, 1_200_000])),
    st.tuples(st.just("cooling"), st.sampled_from([1_400_000, 1_800_000, TOP_KHZ, TOP_KHZ])),
)
SPELLS = st.tuples(st.sampled_from([2, 6, 35]), st.sampled_from([0.0, 0.4, 1.0]), EVENTS)


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.sampled_from(DRIVERS),
    st.sampled_from(["", TOLERANT, CAPPED.replace("1.2", "2.4")]),
    st.lists(SPELLS, min_size=2, max_size=5),
    st.booleans(),
)
def test_what_others_asked_for_last_is_what_remains(driver, text, spells, killed):
    with (
        tempfile.TemporaryDirectory() as folder,
        Kernel(Path(folder), [[0]], driver=driver[0], governor=driver[1]).installed() as kernel,
    ):
        asked, daemon = list(UNSET), dvfsd.Daemon(config(kernel.root, text), kernel.root).__enter__()
        seen = True
        for seconds, load, (name, khz) in spells:
            kernel.play(daemon.step, seconds, load)
            if name == "cooling":
                kernel.throttle(khz)
            elif khz < kernel.cap_khz:
                before = kernel.limits()
                kernel.everywhere(name, khz)
                asked[name == "scaling_max_freq"] = khz
                seen &= any(abs(a - b) > 50_000 for a, b in zip(before, kernel.limits(), strict=True))
        kernel.play(daemon.step, 2, 1.0)
        if killed:
            abandon(daemon)
            restore(kernel.root)
        else:
            daemon.__exit__()
        # A write that changes no file, beyond a driver's rounding, cannot be seen.
        assume(seen)
        assert kernel.requests[0] == asked
