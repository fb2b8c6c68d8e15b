"""The container image, run with the mounts and privileges that the DaemonSet gives it."""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import yaml
from guest import check, get, measure, settings, shell, status_when_met, throughput, until, workload

_IMAGE = Path("/lab/image")


def _runtime_config(config_folder: Path) -> dict[str, Any]:
    """What a kubelet would ask of the runtime."""
    *_, daemon_set = yaml.safe_load_all((_IMAGE / "daemonset.yaml").read_text())
    pod = daemon_set["spec"]["template"]["spec"]
    (container,), image = pod["containers"], json.loads((_IMAGE / "image.json").read_text())["OCIv1"]["config"]
    volumes = {
        volume["name"]: volume.get("hostPath", {"path": config_folder})["path"] for volume in pod["volumes"]
    }
    mounts = [{"destination": "/proc", "type": "proc", "source": "proc"}]
    mounts.append({"destination": "/dev", "type": "tmpfs", "source": "tmpfs"})
    for mount in container["volumeMounts"]:
        Path(source := str(volumes[mount["name"]])).mkdir(exist_ok=True)
        options: Any = ["rbind", "ro" if mount.get("readOnly") else "rw"]
        mounts.append({"destination": mount["mountPath"], "type": "bind", "source": source, "options": options})
    shared = {
        "pid": pod.get("hostPID"),
        "network": pod.get("hostNetwork"),
        "ipc": pod.get("hostIPC"),
        "mount": False,
    }
    security = container["securityContext"]
    names = ("SYS_ADMIN", "PERFMON", "DAC_OVERRIDE", "DAC_READ_SEARCH", "SYS_PTRACE") * security["privileged"]
    capabilities = {kind: [f"CAP_{name}" for name in names] for kind in ("bounding", "effective", "permitted")}
    process = {"args": image["Entrypoint"] + container["args"], "env": image["Env"], "cwd": "/"}
    return {
        "ociVersion": "1.0.2",
        "root": {"path": str(_IMAGE / "rootfs"), "readonly": security["readOnlyRootFilesystem"]},
        "process": process | {"user": {"uid": 0, "gid": 0}, "capabilities": capabilities},
        "mounts": mounts,
        "linux": {"namespaces": [{"type": kind} for kind, with_host in shared.items() if not with_host]},
    }


@check("intel-hwp")
def the_pod_reads_a_loopback_service_sees_rivals_and_restores() -> None:
    bundle = Path("/run/pod")
    (bundle / "config").mkdir(parents=True)
    (bundle / "config.json").write_text(json.dumps(_runtime_config(bundle / "config")))
    keys = throughput(100).replace("/run/lab.prom", "http://127.0.0.1:8000/lab.prom")
    (bundle / "config/dvfsd.toml").write_text(f'[[workload]]\ncpus = "1"\n{keys}')
    server = subprocess.Popen(
        [sys.executable, "-m", "http.server", "-b", "127.0.0.1", "-d", "/run"],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    rival = subprocess.Popen(["thermald", "600"], executable="sleep")
    with server, rival, workload():
        before = settings()
        pod = subprocess.Popen(["crun", "run", "-b", bundle, "pod"], stderr=subprocess.PIPE, text=True)
        try:
            until("a ceiling", lambda: pod.poll() is not None or int(get("scaling_max_freq")) < 3_000_000)
            assert pod.poll() is None, pod.communicate()[1]
            time.sleep(10)
            rate = measure(12).rate
            status_when_met()
        finally:
            shell("crun kill pod TERM", check=False)
            server.kill()
            rival.kill()
        log = pod.communicate()[1]
        print(f"  in the pod: {rate:.1f} items/s under a target of 100")
        assert "thermald also sets the frequency" in log, log
        assert settings() == before, (before, settings())
        assert 97 < rate < 105
