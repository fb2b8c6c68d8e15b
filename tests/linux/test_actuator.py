"""An actuator that can only read and write gets the journal, ownership and restoring from shared code."""

import errno
import json
from unittest.mock import patch

import pytest

from dvfsd.core.errors import KernelFileError
from dvfsd.linux.knobs.displaced import Displaced
from dvfsd.linux.knobs.group import Group
from dvfsd.linux.knobs.journal import RUN, Journal
from dvfsd.linux.knobs.restore import give_back
from dvfsd.linux.sysfs import Sysfs

FOLDER = "toys/a\\x2db.slice"
FOUND = {"child/mode": "plain", "child/cpus": "", "cpus": ""}


class Killed(BaseException):
    pass


class Toy:
    def __init__(self, host, key):
        self.host, self.key = host, key

    def read(self):
        return self.host.values.get(self.key)

    def write(self, value):
        self.host.before_write(self.key)
        self.host.values[self.key] = value


class Host:
    """A running process, which has journalled three toy settings."""

    def __init__(self, root):
        (root / RUN).mkdir(parents=True)
        self.sysfs = Sysfs(root)
        self.values = dict(FOUND)
        self.before_write = lambda key: None
        self.group = self.toys(FOLDER, {}, "first")
        self.journal = self.new_journal()
        self.journal.add([self.group])

    def toys(self, folder, saved, identity):
        group = Group(folder, identity, saved)
        for key in FOUND:
            group.add(key, Toy(self, key))
        return group

    def new_journal(self):
        return Journal(self.sysfs, Displaced(self.sysfs), {"toys": self.toys})

    def write(self, key, value):
        self.group.knobs[key].write(value, 1)

    def on_disk(self, key):
        return json.loads(self.journal.path.read_text())["domains"][FOLDER]["knobs"][key]

    def kill_and_restore(self):
        self.journal.close()
        journal = self.new_journal()
        journal.load()
        outcome = give_back(self.sysfs, journal.groups.values(), 0)
        journal.keep_only_owed()
        journal.close()
        return outcome


@pytest.fixture
def host(tmp_path):
    host = Host(tmp_path)
    yield host
    host.journal.close()


def test_the_journal_has_a_value_before_it_is_written(host):
    seen = []
    host.before_write = lambda key: seen.append(host.on_disk(key))
    host.write("cpus", "2-3")
    assert seen == [["dvfsd", "", "", "2-3"]]


@pytest.mark.parametrize(
    ("call", "value"), [("os.pwrite", "2"), ("os.replace", "2," * 200)], ids=["short", "long"]
)
def test_nothing_is_written_that_the_journal_could_not_take(host, call, value):
    with patch(call, side_effect=OSError(errno.EIO, "x")), pytest.raises(KernelFileError):
        host.write("cpus", value)
    assert host.values == FOUND
    assert host.on_disk("cpus") == ["host", "", ""]


def test_a_new_process_restores_after_a_kill_in_the_order_that_was_given(host):
    for key in reversed(FOUND):
        host.write(key, "ours")
    order = []
    host.before_write = order.append
    assert host.kill_and_restore() == ([FOLDER], [], [], [])
    assert host.values == FOUND
    assert order == list(FOUND)
    assert not host.journal.path.exists()


def test_a_kill_between_the_journal_and_the_write_is_restored(host):
    host.write("cpus", "2")
    with patch.object(Toy, "write", side_effect=Killed), pytest.raises(Killed):
        host.write("cpus", "2-3")
    host.kill_and_restore()
    assert host.values == FOUND


def test_another_writers_value_is_left_standing(host):
    host.write("cpus", "2-3")
    host.write("child/cpus", "2-3")
    host.values["child/cpus"] = "5"
    outcome = host.kill_and_restore()
    assert host.values == FOUND | {"child/cpus": "5"}
    assert outcome.left_alone == [f"{host.sysfs.root / FOLDER}/child/cpus is left at 5, which dvfsd did not write"]
    assert not host.journal.path.exists()


def test_a_failed_write_stays_owed_and_does_not_stop_the_others(host):
    def refuse(key):
        if key == "child/mode":
            raise KernelFileError("refused", errno.EBUSY)

    for key in FOUND:
        host.write(key, "ours")
    with patch.object(host, "before_write", refuse):
        assert host.kill_and_restore().failed == ["refused"]
    assert host.values == FOUND | {"child/mode": "ours"}
    host.kill_and_restore()
    assert host.values == FOUND


def test_nothing_is_owed_to_a_setting_that_is_gone(host):
    host.write("child/cpus", "2-3")
    del host.values["child/cpus"]
    assert not host.kill_and_restore().failed
    assert "child/cpus" not in host.values
    assert not host.journal.path.exists()
    with pytest.raises(KernelFileError, match="child/cpus"):
        host.toys(FOLDER, {}, "second")


def test_a_long_value_does_not_overwrite_its_neighbours_in_the_journal(host):
    host.write("child/cpus", ",".join(map(str, range(0, 512, 2))))
    host.write("cpus", "2-3")
    host.kill_and_restore()
    assert host.values == FOUND


def test_a_folder_that_was_made_anew_needs_a_new_entry(host):
    assert host.journal.covers(host.group)
    assert not host.journal.covers(host.toys(FOLDER, {}, "second"))
