import errno
import itertools
import json
import shutil
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

import dvfsd
from dvfsd.linux.knobs import journal
from dvfsd.linux.knobs.restore import restore
from fake_linux.kernel import TUNABLE, Kernel
from fake_linux.tree import STEPS_KHZ, TOP_KHZ, policy_path
from harness import CAPPED, FORMATS, THROUGHPUT, abandon, config, daemon_on

JOURNAL = "run/dvfsd/journal.json"


class Killed(BaseException):
    pass


def crashed(kernel, text=CAPPED):
    daemon = dvfsd.Daemon(config(kernel.root, text), kernel.root).__enter__()
    kernel.play(daemon.step, 1, 1.0)
    abandon(daemon)


def test_restore_undoes_a_killed_daemon_and_is_safe_to_repeat(tree):
    before = tree.settings()
    crashed(tree)
    assert tree.settings() != before
    assert [len(restore(tree.root).restored) for _ in range(2)] == [2, 0]
    assert tree.settings() == before


def test_a_restart_does_not_take_its_own_limits_for_the_originals(kernel):
    crashed(kernel)
    with daemon_on(kernel) as daemon:
        kernel.play(daemon.step, 1, 1.0)
        assert kernel.limits()[1] == TOP_KHZ


def test_there_is_one_instance_for_each_host(tree):
    with daemon_on(tree, CAPPED) as daemon:
        tree.play(daemon.step, 1, 0.5)
        with pytest.raises(dvfsd.DvfsdError, match="another dvfsd"), daemon_on(tree):
            pass
        with pytest.raises(dvfsd.DvfsdError, match="another dvfsd"):
            restore(tree.root)
        assert tree.limits()[1] == 1_200_000


def test_a_restore_owed_to_an_offline_policy_is_remembered(kernel):
    with daemon_on(kernel, CAPPED) as daemon:
        kernel.play(daemon.step, 1, 0.5)
        kernel.set_online(1, False)
    assert restore(kernel.root) == ([], [policy_path(1)], [], [])
    kernel.set_online(1, True)
    assert restore(kernel.root) == ([policy_path(1)], [], [], [])
    assert kernel.limits(1)[1] == TOP_KHZ


def test_tunables_in_a_version_1_journal_come_back_with_their_governor(tmp_path):
    record = json.loads((FORMATS / "journal-v1.json").read_text())
    for settings_ in record["policies"].values():
        settings_.update(driver="acpi-cpufreq", governor="ondemand", epp=None, tunables={TUNABLE: "70"})
    with Kernel(tmp_path).installed() as kernel:
        kernel.put(JOURNAL, json.dumps(record))
        restore(tmp_path)
    assert (tmp_path / TUNABLE).read_text() == "70\n"


def test_the_frozen_version_2_journal_restores_only_what_is_still_ours(tmp_path):
    with Kernel(tmp_path).installed() as kernel:
        kernel.put(JOURNAL, (FORMATS / "journal-v2.json").read_text())
        kernel.write(policy_path(0, "scaling_max_freq"), 1_200_000)
        kernel.write(policy_path(1, "scaling_max_freq"), 2_000_000)
        outcome = restore(tmp_path)
    assert kernel.requests == {0: [0, 2_800_000], 1: [0, 2_000_000]}
    assert kernel.word(0, "scaling_governor") == "powersave"
    assert "policy1/scaling_max_freq is left at 2000000" in outcome.left_alone[0]


def test_the_frozen_version_1_journal_restores(tmp_path):
    with Kernel(tmp_path, driver="intel_pstate", governor="performance").installed() as kernel:
        kernel.put(JOURNAL, "")
        shutil.copy(FORMATS / "journal-v1.json", tmp_path / JOURNAL)
        kernel.write(policy_path(1, "scaling_max_freq"), "800000")
        restore(tmp_path)
    assert (kernel.limits(0), kernel.limits(1)) == ((1_000_000, 2_800_000), (800_000, TOP_KHZ))
    assert (kernel.word(0, "scaling_governor"), kernel.word(0, "energy_performance_preference")) == (
        "powersave",
        "balance_power",
    )


def test_a_journal_from_another_boot_is_ignored(kernel):
    crashed(kernel)
    kernel.put("proc/sys/kernel/random/boot_id", "second-boot")
    assert restore(kernel.root) == ([], [], [], [])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("}}}", ""),
        ('"version": 2', '"version": 99'),
        ("1200000", '"x"'),
        ("scaling_min_freq", "boost"),
        ("cpufreq/policy1", "../../x"),
    ],
)
def test_a_damaged_journal_is_refused_with_a_way_out(kernel, old, new):
    crashed(kernel)
    kernel.put(JOURNAL, (kernel.root / JOURNAL).read_text().replace(old, new))
    with pytest.raises(dvfsd.DvfsdError, match="restore --reset"), daemon_on(kernel):
        pass
    restore(kernel.root, reset=True)
    assert kernel.limits()[1] == TOP_KHZ
    assert [path.name for path in (kernel.root / JOURNAL).parent.glob("journal*")] == ["journal.set-aside"]


def test_nothing_is_written_while_the_journal_cannot_be(kernel, caplog):
    with daemon_on(kernel, CAPPED) as daemon:
        with patch.object(
            journal, "write_atomically", side_effect=OSError(errno.ENOSPC, "No space left on device")
        ):
            kernel.play(daemon.step, 5, 0.5)
        assert kernel.writes == 0
        kernel.play(daemon.step, 2, 0.5)
        assert kernel.limits()[1] == 1_200_000
    assert caplog.text.count("No space left") == 1


class Host(RuleBasedStateMachine):
    """Errors and kills strike at any write, to the kernel or to the journal."""

    FOUND = (1_000_000, 2_800_000)

    @initialize(
        driver=st.sampled_from(["acpi-cpufreq", "intel_pstate"]),
        governor=st.sampled_from(["performance", "powersave"]),
    )
    def boot(self, driver, governor):
        self.stack = ExitStack()
        root = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.kernel = kernel = self.stack.enter_context(Kernel(root, driver=driver, governor=governor).installed())
        for name, khz in zip(("scaling_min_freq", "scaling_max_freq"), self.FOUND, strict=True):
            kernel.write(policy_path(0, name), str(khz))
        self.before, self.daemon, self.strikes = kernel.settings(), None, []
        kernel.before_write, write_journal = self.strike, journal.write_atomically
        self.stack.enter_context(
            patch.object(
                journal, "write_atomically", lambda *args: (self.strike(), write_journal(*args), self.strike())
            )
        )

    def strike(self, *_):
        self.limits_stay_in_the_range_that_was_found()
        if self.strikes and (error := self.strikes.pop(0)):
            raise error

    @rule(
        plan=st.lists(
            st.sampled_from([None, None, Killed(), OSError(errno.EIO, "x"), OSError(errno.EINVAL, "x")]),
            max_size=14,
        )
    )
    def arm(self, plan):
        self.strikes = plan

    @rule(
        text=st.sampled_from([CAPPED, THROUGHPUT.replace("500", "530"), f'{CAPPED}cpus = "1"']),
        load=st.sampled_from([0.0, 0.3, 1.0]),
    )
    def run(self, text, load):
        chosen = config(self.kernel.root, text)
        try:
            if self.daemon:
                self.daemon.reload(chosen)
            else:
                self.daemon = dvfsd.Daemon(chosen, self.kernel.root).__enter__()
            self.kernel.play(self.daemon.step, 1.5, load)
        except Killed:
            self.kill()

    @rule()
    def kill(self):
        if self.daemon:
            abandon(self.daemon)
        self.daemon = None

    @rule()
    def stop(self):
        daemon, self.daemon = self.daemon, None
        with suppress(Killed, dvfsd.DvfsdError):
            daemon.__exit__() if daemon else restore(self.kernel.root)

    @rule(online=st.booleans())
    def hotplug(self, online):
        self.kernel.set_online(1, online)

    @rule(khz=st.sampled_from(STEPS_KHZ[::4]))
    def heat(self, khz):
        self.kernel.throttle(khz)

    @invariant()
    def limits_stay_in_the_range_that_was_found(self):
        low, high = self.kernel.asked_range(0)
        assert self.FOUND[0] <= low <= high <= self.FOUND[1]

    def teardown(self):
        if hasattr(self, "stack"):
            with self.stack:
                self.kill()
                self.strikes = []
                self.hotplug(True)
                restore(self.kernel.root)
                self.heat(TOP_KHZ)
                assert self.kernel.settings() == self.before


TestHost = Host.TestCase
TestHost.settings = settings(max_examples=60, stateful_step_count=16)


@pytest.mark.parametrize("error", [Killed(), OSError(errno.EIO, "x")], ids=["kill", "error"])
def test_a_strike_at_each_write_of_a_run_in_turn(error):
    for position in itertools.count():
        host = Host()
        host.boot("acpi-cpufreq", "powersave")
        host.arm([None] * position + [error])
        host.run(THROUGHPUT.replace("500", "530"), 1.0)
        host.stop()
        missed = bool(host.strikes)
        host.teardown()
        if missed:
            break
    assert position >= 12
