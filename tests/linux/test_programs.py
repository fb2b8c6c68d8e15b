"""Finding programs, and reading where they have run."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.core.errors import PresenceError
from dvfsd.core.program import Name
from dvfsd.linux.programs import threads
from dvfsd.linux.programs.counted import too_dear
from dvfsd.linux.programs.finder import LinuxPrograms
from dvfsd.linux.programs.listeners import serving_unit
from dvfsd.linux.sensors.perf import event_on
from dvfsd.linux.sysfs import Sysfs
from fake_linux.shared import SharedTree

USER = "user.slice/user-1000.slice/user@1000.service"


def programs_of(root, cpus=range(4)):
    programs = LinuxPrograms(Sysfs(root), lambda: np.zeros(len(cpus)))
    programs.use(np.array(cpus))
    return programs


def unit_cpus(sysfs, unit):
    return next((place.cpus for place in programs_of(sysfs.root).finder()(Name("unit", unit))), None)


def watching(tree, unit):
    programs = programs_of(tree.root)
    (place,) = programs.finder()(Name("unit", unit))
    watch = programs.watch(place, "auto")
    watch.read(tree.now)
    return watch


@pytest.fixture
def sysfs(tree):
    return Sysfs(tree.root)


@pytest.mark.parametrize(
    ("cgroup", "unit"),
    [
        ("work.slice/app.service", "app.service"),
        (f"{USER}/app.slice/game.scope", "game.scope"),
        ("system.slice/_cpu.service", "cpu.service"),
        (r"system.slice/system-job.slice/job@a\x2db.service", "job@a-b.service"),
        (rf"{USER}/app.slice/app-my\x20editor.scope", "app-my editor.scope"),
        (rf"{USER}/app.slice/app-my\x20editor.scope", r"app-my\x20editor.scope"),
    ],
)
def test_a_unit_is_found_and_takes_its_slices_cpus(tree, sysfs, cgroup, unit):
    tree.put(f"sys/fs/cgroup/{cgroup}/cgroup.procs", "")
    tree.put(f"sys/fs/cgroup/{cgroup.rpartition('/')[0]}/cpuset.cpus.effective", "1")
    assert unit_cpus(sysfs, unit) == {1}


def test_a_system_unit_cannot_be_impersonated(tree, sysfs):
    tree.put("etc/systemd/system/db.service", "")
    for cgroup in (f"{USER}/app.slice/db.service", "system.slice/docker.service/fake.service"):
        tree.put(f"sys/fs/cgroup/{cgroup}/cgroup.procs", "")
    assert (unit_cpus(sysfs, "db.service"), unit_cpus(sysfs, "fake.service")) == (None, None)


def test_a_users_own_units_add_nothing_to_a_glob(tmp_path):
    tree = SharedTree(tmp_path, 4)
    for path in ("job@1.service", "job@2.service", f"{USER}/app.slice/job@3.service"):
        tree.start(path, [0])
    found = programs_of(tmp_path).finder()(Name("unit", "job@*.service"))
    assert [place.label for place in found] == ["job@1.service", "job@2.service"]


@given(st.binary(max_size=15), st.integers(0, 8191))
def test_no_name_of_a_thread_hides_its_cpu(name, cpu):
    assert threads.last_cpu(b"7 (" + name + b") R" + b" 0" * 35 + b" %d 0 0\n" % cpu) == cpu


@pytest.mark.parametrize("layout", ["unified", "hybrid"])
def test_descendants_are_counted_on_their_own_cpus(tmp_path, layout):
    tree = SharedTree(tmp_path, 4, layout=layout)
    tree.start("app.service", [1], duty=0.5)
    tree.start("system.slice/app.service/worker", [3])
    watch = watching(tree, "app.service")
    tree.advance(0.1)
    assert watch.read(tree.now).seconds == pytest.approx({1: 0.05, 3: 0.1}, abs=1e-6)


def test_threads_that_were_never_seen_still_count(tmp_path):
    tree = SharedTree(tmp_path, 4)
    tree.start("make.service", [1, 2], visible=False)
    watch = watching(tree, "make.service")
    tree.advance(0.1)
    assert watch.read(tree.now).unplaced_s == pytest.approx(0.2, abs=1e-5)


def test_sleeping_threads_are_not_read(tmp_path, monkeypatch):
    tree = SharedTree(tmp_path, 4)
    tree.start("app.service", [1])
    tree.start("system.slice/app.service/pool", [2] * 200, duty=0.0)
    watch, reads, read_run_s = watching(tree, "app.service"), [], threads._Thread.read_run_s
    for step in range(41):
        if step == 40:
            monkeypatch.setattr(threads._Thread, "read_run_s", lambda t: reads.append(t) or read_run_s(t))
        tree.advance(0.1)
        seconds = watch.read(tree.now).seconds
    assert (len(reads), seconds[1]) == (1, pytest.approx(0.1))


def test_past_the_limit_on_threads_the_remedy_is_given(tmp_path, monkeypatch):
    monkeypatch.setattr(threads, "MOST_THREADS", 2)
    tree = SharedTree(tmp_path, 4)
    tree.start("app.service", [0, 1, 2])
    with pytest.raises(PresenceError, match="over 2 threads; give it `cpus`"):
        watching(tree, "app.service")


def test_a_real_process_is_followed_with_children_that_have_ended():
    script = "import os, sys, time\nprint(flush=True); input()\n"
    script += "if not os.fork():\n    while time.process_time() < 0.3: pass\n    os._exit(0)\n"
    script += "os.wait(); print(flush=True); input()"
    programs = programs_of(Path("/"), sorted(os.sched_getaffinity(0)))
    with subprocess.Popen([sys.executable, "-c", script], stdin=-1, stdout=-1, bufsize=0) as parent:
        parent.stdout.readline()
        (place,) = programs.finder()(Name("process", str(parent.pid)))
        watch = programs.watch(place, "auto")
        watch.read(0.0)
        parent.stdin.write(b"\n")
        parent.stdout.readline()
        usage = watch.read(1.0)
        parent.stdin.write(b"\n")
    assert 0.25 < sum(usage.seconds.values()) + usage.unplaced_s < 0.5
    assert programs.finder()(Name("process", str(os.getpid())))[0].contains(place)


def test_counters_are_too_dear_for_any_cpu_that_switches_often():
    busy_s = np.array([1.0, 0.1, 0.0])
    assert not too_dear(np.array([1000, 100, 50]), busy_s, 1.0)
    assert too_dear(np.array([1000, 1000, 50]), busy_s, 1.0)


@pytest.mark.parametrize(
    ("process", "cgroup", "unit"),
    [
        ("nginx", "system.slice/nginx.service", "nginx.service"),
        ("java", "system.slice/app.service/payload", "app.service"),
        ("docker-proxy", "system.slice/docker.service", None),
        ("python3", f"{USER}/app.slice/terminal.scope", None),
    ],
)
def test_a_local_port_leads_to_its_unit(tmp_path, process, cgroup, unit):
    (tmp_path / "proc/77/fd").mkdir(parents=True)
    (tmp_path / "proc/net").symlink_to("/proc/self/net")
    (tmp_path / "proc/77/comm").write_text(process)
    (tmp_path / "proc/77/cgroup").write_text(f"0::/{cgroup}\n")
    with socket.create_server(("127.0.0.1", 0)) as server:
        (tmp_path / "proc/77/fd/3").symlink_to(os.readlink(f"/proc/self/fd/{server.fileno()}"))
        port = server.getsockname()[1]
        found = [
            serving_unit(Sysfs(tmp_path), f"http://{host}:{port}/", None) for host in ("localhost", "elsewhere")
        ]
    assert found == [unit, None]


@pytest.mark.parametrize(
    ("link", "target", "asked", "running"),
    [
        ("mysql.service", "/lib/systemd/system/mariadb.service", "mysql.service", "mariadb.service"),
        ("db@.service", "mariadb@.service", "db@one.service", "system-mariadb.slice/mariadb@one.service"),
        ("mysql.service", "/dev/null", "mysql.service", None),
    ],
)
def test_a_unit_is_found_by_its_alias(tmp_path, link, target, asked, running):
    tree = SharedTree(tmp_path, 4)
    tree.start(f"system.slice/{running or 'mariadb.service'}", [1])
    (tmp_path / "etc/systemd/system").mkdir(parents=True)
    (tmp_path / "etc/systemd/system" / link).symlink_to(target)
    paths = [place.path for place in programs_of(tmp_path).finder()(Name("unit", asked))]
    assert paths == ([f"system.slice/{running}"] if running else [])


@pytest.mark.parametrize("files", [{"cpus.exclusive.effective": 3}, {"cpus.partition": "root", "cpus": "1-3"}])
def test_a_unit_keeps_the_cpus_of_a_partition_beneath_it(tmp_path, files):
    SharedTree(tmp_path, 4).start("ovs.service", [3])
    for name, text in {"cpus.effective": "1-2", **files}.items():
        (tmp_path / f"sys/fs/cgroup/system.slice/ovs.service/cpuset.{name}").write_text(f"{text}\n")
    assert unit_cpus(Sysfs(tmp_path), "ovs.service") == {1, 2, 3}


def test_a_lone_thread_on_a_tickless_cpu_is_seen_between_the_kernels_bookings(tmp_path):
    tree = SharedTree(tmp_path, 4)
    tree.put("sys/devices/system/cpu/nohz_full", "2-3")
    tree.start("job.service", [2])
    watch, seen_s = watching(tree, "job.service"), []
    for step in range(1, 41):
        if not step % 10:
            tree.advance(1.0)
        usage = watch.read(step / 10)
        seen_s.append(usage.seconds.get(2, 0.0) + usage.unplaced_s)
    assert seen_s[2:] == pytest.approx([0.1] * 38)


@pytest.mark.parametrize(("is_mediated", "flags"), [("Y", 1 << 20), ("N", 0)])
def test_counters_leave_guests_out_only_where_kvm_lends_them_the_pmu(tmp_path, is_mediated, flags):
    SharedTree(tmp_path, 1).put("sys/module/kvm_amd/parameters/enable_mediated_pmu", is_mediated)
    assert [event_on(Sysfs(tmp_path), name, 0).flags for name in ("cycles", "page-faults")] == [flags, 0]


@pytest.mark.parametrize(
    "path",
    [
        "kubepods.slice/kubepods-burstable.slice/kubepods-burstable-pod1_2.slice",
        "kubepods.slice/kubepods-pod1_2.slice",
        "kubelet.slice/kubelet-kubepods.slice/kubelet-kubepods-pod1_2.slice",
        "kubepods/besteffort/pod1-2",
        "kubelet/kubepods/pod1-2",
    ],
)
def test_every_layout_of_a_pods_cgroup_is_known_and_no_user_can_forge_one(tmp_path, path):
    tree = SharedTree(tmp_path, 1)
    tree.start(f"{USER}/{path}", [0])
    assert programs_of(tmp_path).finder()(Name("pod", "1-2")) == []
    tree.start(path, [0])
    assert [place.path for place in programs_of(tmp_path).finder()(Name("pod", "1-2"))] == [path]
