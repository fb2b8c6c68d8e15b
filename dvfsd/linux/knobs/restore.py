"""Giving back what a journal holds, at the end of a run or after a kill."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from dvfsd.core.errors import KernelFileError
from dvfsd.core.logs import log, printable
from dvfsd.linux.bounds import NO_CEILING, NO_FLOOR
from dvfsd.linux.cpus import is_offline, policy_folders, uncore_folders
from dvfsd.linux.drivers import UNCORE
from dvfsd.linux.knobs import displaced
from dvfsd.linux.knobs.cgroup_files import load_cgroup
from dvfsd.linux.knobs.domain import Domain, load_domain
from dvfsd.linux.knobs.group import Group
from dvfsd.linux.knobs.journal import Journal, Loader
from dvfsd.linux.knobs.knob import Owner
from dvfsd.linux.knobs.limits import Host
from dvfsd.linux.knobs.lock import host_lock
from dvfsd.linux.sysfs import CGROUP, CPU, Sysfs

_MOST_NOTES_LOGGED = 8


class Outcome(NamedTuple):
    restored: list[str]
    owed: list[str]  # offline, to be restored when they return
    failed: list[str]  # one message each
    left_alone: list[str]  # one sentence for each setting that is someone else's

    def add_failure(self, folder: str, error: KernelFileError, *, offline: bool) -> None:
        if offline:
            self.owed.append(folder)
        else:
            self.failed.append(str(error))


def host_journal(host: Host) -> Journal:
    """A journal that can load every kind of group that dvfsd writes."""
    loaders: dict[str, Loader] = {CPU: partial(load_domain, host), CGROUP: partial(load_cgroup, host.sysfs)}
    return Journal(host.sysfs, host.displaced, loaders)


def give_back(sysfs: Sysfs, groups: Iterable[Group], step: int) -> Outcome:
    outcome = Outcome([], [], [], [])
    for group in sorted(groups, key=lambda group: group.restore_order):
        owed = [knob for knob in group.knobs.values() if knob.owed]
        try:
            group.give_back(step)
        except KernelFileError as error:
            outcome.add_failure(group.folder, error, offline=group.is_offline(error))
        else:
            if any(not knob.lost for knob in owed):
                outcome.restored.append(group.folder)
        with suppress(KernelFileError):
            outcome.left_alone.extend(_left_alone(sysfs, group))
    return outcome


def log_left_alone(notes: list[str]) -> None:
    for note in notes[:_MOST_NOTES_LOGGED]:
        log.warning("%s", printable(note))
    if len(notes) > _MOST_NOTES_LOGGED:
        log.warning("%d more settings that dvfsd did not write are left alone", len(notes) - _MOST_NOTES_LOGGED)


def restore(root: Path, *, reset: bool = False) -> Outcome:
    """Undo a dvfsd that is gone. With `reset`, set the journal aside and lift every limit instead."""
    sysfs = Sysfs(root)
    host = Host(sysfs)
    journal = host_journal(host)
    if not (reset or journal.path.exists() or sysfs.exists(displaced.FILE)):
        return Outcome([], [], [], [])
    with host_lock(root, brief=True):
        if reset:
            outcome = _reset(sysfs)
            if journal.path.exists():
                journal.path.replace(journal.path.with_suffix(".set-aside"))
            return outcome
        journal.load()
        # Only folders that are a clock's are looked at, whatever the file names.
        clocks = {*policy_folders(sysfs).values(), *uncore_folders(sysfs)}
        returned = [
            Domain(host, folder, sysfs.word(f"{folder}/scaling_driver") or UNCORE, {})
            for folder in sorted((host.displaced.folders & clocks) - journal.groups.keys())
        ]
        outcome = give_back(sysfs, [*journal.groups.values(), *returned], 0)
        log_left_alone(outcome.left_alone)
        journal.keep_only_owed()
        journal.close()
    return outcome


def _left_alone(sysfs: Sysfs, group: Group) -> Iterator[str]:
    """A sentence for each knob that someone else has, or may have, set since dvfsd started."""
    for knob in (knob for knob in group.knobs.values() if knob.lost):
        note = f"{sysfs.root / knob.name} is left at {knob.actuator.read()}, which dvfsd did not write"
        if knob.owner is Owner.UNCLEAR and knob.owed:
            note += f". If that is a passing cap from firmware, dvfsd's {knob.request} lies beneath it: "
            note += "run `dvfsd restore` once it has lifted"
        yield note


def _reset(sysfs: Sysfs) -> Outcome:
    writes: dict[str, dict[str, int | None]] = {}
    for folder in policy_folders(sysfs).values():
        low, high = (sysfs.number(f"{folder}/cpuinfo_{end}_freq") for end in ("min", "max"))
        if low and high:
            low, high = (NO_FLOOR, NO_CEILING) if sysfs.has_kernel else (low, high)
            writes[folder] = {"scaling_max_freq": high, "scaling_min_freq": low}
    # A package's folder sorts before its domains' own, whose narrower bounds then stand.
    for folder in uncore_folders(sysfs):
        writes[folder] = {f"{e}_freq_khz": sysfs.number(f"{folder}/initial_{e}_freq_khz") for e in ("max", "min")}
    outcome = Outcome([], [], [], [])
    for folder, values in writes.items():
        try:
            for name, khz in values.items():
                if khz is not None:
                    sysfs.write(f"{folder}/{name}", khz)
            outcome.restored.append(folder)
        except KernelFileError as error:
            outcome.add_failure(folder, error, offline=is_offline(sysfs, folder, error))
    return outcome
