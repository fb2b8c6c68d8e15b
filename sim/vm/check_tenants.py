"""Real Podman and Docker containers, a real Slurm job, and a user without root."""

import json
import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from guest import BOARD, CPU, check, get, put, service, shell, status_when_met, until
from neighbours import MOST_SLOWER, busy, kept_still, rate_of, speedometer

_PRINTER = "/usr/bin/python3 -S /lab/printer.py /run/open/app.prom"
_MOUNTS = "--network none -v /usr:/usr:ro -v /lab:/lab:ro -v /run/open:/run/open"
_SLURM = """ClusterName=lab
SlurmctldHost=localhost
SlurmUser=root
AuthType=auth/munge
StateSaveLocation=/var/lib/slurm/slurmctld
SlurmdSpoolDir=/var/lib/slurm/slurmd
ProctrackType=proctrack/cgroup
TaskPlugin=task/cgroup,task/affinity
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
CpuFreqGovernors=Performance,PowerSave,UserSpace
SlurmdParameters=config_overrides
MessageTimeout=60
PrologFlags=Alloc
Prolog=/usr/share/dvfsd/slurm/prolog
Epilog=/usr/share/dvfsd/slurm/epilog
NodeName={node} NodeAddr=127.0.0.1 CPUs=3 Sockets=3
PartitionName=all Nodes=ALL Default=YES
"""


def _open_folder() -> None:
    shell("rm -rf /run/open; install -d -m 777 /run/open")
    shell("for user in ada bob; do id $user || useradd -m $user; done; groupadd -f dvfsd; usermod -aG dvfsd ada")


def _import_image(runtime: str) -> None:
    """It is empty but for links, since the guest's own /usr is mounted in it."""
    shell(f"tar -C / -c bin lib lib64 | {runtime} import - localhost/links")


def _hold_a_container(runtime: str, log_driver: str) -> None:
    def start() -> None:
        Path("/run/open/app.prom").unlink(missing_ok=True)
        shell(f"{runtime} run -d --name shop-web-1 --log-driver {log_driver} {_MOUNTS} localhost/links {_PRINTER}")
        until("the container", Path("/run/open/app.prom").exists, 60)

    _open_folder()
    _import_image(runtime)
    try:
        start()
        with busy("bystander"), kept_still("bystander"):
            with speedometer("bystander") as speed:
                target, host = round(0.6 * rate_of("open/app", 5), 1), speed()
            keys = f'container = "shop-web-1"\ngoal = "throughput"\ntarget = {target}\nsource = "container:log"'
            with service(f"[[workload]]\n{keys}", cpus=""):
                # Making a container is a burst of bystanders' work, which dvfsd takes a while to forget.
                for life, settle_s in (("first", 12), ("made anew", 30)):
                    time.sleep(settle_s)
                    with speedometer("bystander") as speed:
                        rate, slower = rate_of("open/app", 12), host / speed()
                    print(f"  {runtime}, {life}: {rate:.2f} lines/s for {target}; the bystander {slower:.3f}")
                    status_when_met()
                    # The runtime's own work is a bystander here, which raises a clock now and then.
                    assert 0.98 < rate / target < 1.35 and slower < MOST_SLOWER
                    if life == "first":
                        shell(f"{runtime} kill shop-web-1; {runtime} rm -f shop-web-1")
                        start()
    finally:
        shell(f"{runtime} kill shop-web-1; {runtime} rm -f shop-web-1", check=False)


@check()
def a_podman_container_is_held_through_the_journal_beside_a_bystander() -> None:
    _hold_a_container("podman", "journald")


@check()
def a_docker_container_is_held_through_its_log_and_a_stopped_docker_stays_stopped() -> None:
    Path("/etc/docker/daemon.json").write_text(json.dumps({"bridge": "none", "iptables": False}))
    shell("systemctl start docker")
    try:
        _hold_a_container("docker", "json-file")
        shell("systemctl stop docker.service")
        with service('[[workload]]\ncontainer = "shop-web-1"', cpus=""):
            time.sleep(6)
            assert shell("systemctl is-active docker", check=False) == "inactive"
    finally:
        shell("systemctl stop docker.socket docker containerd")


@check()
def a_member_of_the_group_holds_a_goal_without_root() -> None:
    def run_as(user: str, command: str) -> str:
        return shell(f"runuser -u {user} -- {command} 2>&1", check=False)

    _open_folder()
    with service('[exec]\nenabled = true\n[[workload]]\nunit = "absent.service"', cpus=""):
        assert "only root and the group dvfsd" in run_as("bob", "dvfsd exec -- true")
        assert "not allowed here" in run_as("ada", "dvfsd exec --goal power --target 9W -- true")
        assert (
            shell("dvfsd exec --user ada -- sh -c 'echo $(id -un) $(id -Gn) $HOME'") == "ada ada dvfsd /home/ada"
        )
        goal = "--goal throughput --target 9 --watch stdout"
        # On so slow a board, `exec` itself does enough work to count as a bystander, so it is kept apart.
        command_line = f"taskset -c 0 dvfsd exec --json {goal} -- taskset -c 2 timeout 40 {_PRINTER}"
        argv = f"runuser -u ada -- {command_line}".split()
        with subprocess.Popen(argv, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as command:
            until("the command", Path("/run/open/app.prom").exists)
            time.sleep(10)
            rate = rate_of("open/app", 12)
            status_when_met()
            seen = [len(json.loads(run_as(user, "dvfsd status --json"))["workloads"]) for user in ("ada", "bob")]
            result = json.loads(command.communicate()[1])
    print(f"  {rate:.2f} lines/s for 9; about {result['estimated_joules']} J")
    assert 0.98 < rate / 9 < 1.25 and seen == [2, 1], seen
    assert (result["workload"]["target"], result["energy_joules"]) == (9, {}) and result["estimated_joules"]


@contextmanager
def _slurm() -> Iterator[None]:
    node = os.uname().nodename
    Path("/etc/hosts").write_text(f"127.0.0.1 localhost {node}\n")
    Path("/etc/slurm/slurm.conf").write_text(_SLURM.format(node=node))
    Path("/etc/slurm/cgroup.conf").write_text("ConstrainCores=yes\n")
    # Slurm resolves no name on a host that has only loopback.
    shell("ip link add dummy0 type dummy; ip address replace 10.9.0.1/24 dev dummy0; ip link set dummy0 up")
    shell("systemctl start munge slurmctld slurmd")
    try:
        until("an idle node", lambda: shell("sinfo -h -o %t", check=False) == "idle", 60)
        yield
    except Exception:
        print(shell("journalctl -o cat -u slurmd -u slurmctld -n 20; cat /run/open/*.out", check=False))
        raise
    finally:
        shell("systemctl stop slurmd slurmctld munge")


@contextmanager
def _job(options: str, step: str = "") -> Iterator[str]:
    Path("/run/open/job.prom").unlink(missing_ok=True)
    shell("runuser -u ada -- sh -c 'head -c 16 /dev/zero >/run/open/job.prom.barrier'")
    wrap = f"--wrap 'srun {step} /usr/bin/python3 -S /lab/ranks.py /run/open/job.prom'"
    number = shell(f"runuser -u ada -- sbatch --parsable -D /run/open -n 2 {options} {wrap}")
    try:
        until("the job", Path("/run/open/job.prom").exists, 60)
        yield number
    finally:
        shell(f"scancel -s KILL {number}; scancel {number}", check=False)
        until("the job's end", lambda: not shell("squeue -h"), 90)


def _line_of(number: str) -> dict[str, object]:
    log = Path("/var/log/dvfsd/jobs.jsonl")
    until("the job's line", lambda: log.exists() and f'"job_id": {number},' in log.read_text())
    (line,) = (line for line in map(json.loads, log.read_text().splitlines()) if line["job_id"] == int(number))
    print(f"  {line}")
    return dict(line)


def _ceilings_khz() -> list[int]:
    return [int(get(CPU / f"cpufreq/policy{number}/scaling_max_freq")) for number in range(3)]


@check()
def a_slurm_job_with_spinning_barriers_keeps_its_promise() -> None:
    _open_folder()
    put(BOARD / "stall_percent", 60)
    with _slurm(), service('[slurm]\ndefault = "slowdown:30%"', cpus=""):
        open_khz = _ceilings_khz()
        with _job("--comment=dvfsd=off --account=physics") as number:
            host = rate_of("open/job", 15)
            assert _ceilings_khz() == open_khz
        assert _line_of(number).items() >= {"goal": None, "user": "ada", "account": "physics"}.items()

        with _job("--comment='nightly; dvfsd=slowdown:10%'") as number:
            slower = host / rate_of("open/job", 70)
        line = _line_of(number)
        print(f"  the job is {slower:.3f} times slower")
        assert 1.04 < slower < 1.105 and line["estimated_joules"]
        assert abs(float(str(line["estimated_slowdown_ratio"])) - (slower - 1)) < 0.03

        with _job("", "--cpu-freq=1600000-2800000") as number:
            # Slurm rounds to steps of its own.
            for _ in range(9):
                time.sleep(5)
                assert sum(abs(khz - 2_800_000) < 50_000 for khz in _ceilings_khz()) == 2
        assert _line_of(number)["overruled_seconds"]
        until("the limits that were found", lambda: _ceilings_khz() == open_khz)
    with _slurm(), _job("--comment=dvfsd=slowdown:5%"):
        assert shell("sinfo -h -o %t") == "mix", "a stopped dvfsd must not drain the node"
