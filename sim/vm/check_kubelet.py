"""A whole one-node cluster: the shipped manifests, under a real kubelet and containerd, hold a real pod."""

import base64
import json
import os
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

from guest import check, settings, shell, status, until
from neighbours import rate_of

from cluster import Cluster

_PROGRAMS, _FOLDER, _NODE_IP = Path("/lab/kubernetes"), Path("/var/lib/lab-cluster"), "10.9.0.1"
_CONTAINERD = """version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/pause:1"
disable_apparmor = true
cni = { bin_dir = "/usr/lib/cni" }
containerd.runtimes.runc = { runtime_type = "io.containerd.runc.v2", options = { SystemdCgroup = true } }
"""
_IPAM = {"type": "host-local", "subnet": "10.88.0.0/24"}
_NETWORK = {
    "cniVersion": "1.0.0",
    "name": "lab",
    "plugins": [{"type": "bridge", "isGateway": True, "ipam": _IPAM}],
}
_KUBELET = {
    "kind": "KubeletConfiguration",
    "apiVersion": "kubelet.config.k8s.io/v1beta1",
    "cgroupDriver": "systemd",
    "containerRuntimeEndpoint": "unix:///run/containerd/containerd.sock",
    "enableServer": False,
    "makeIPTablesUtilChains": False,
    "resolvConf": "",
    "evictionHard": {"nodefs.available": "0%"},
    "imageGCHighThresholdPercent": 100,
}


def _start_node(cluster: Cluster) -> None:
    shell(f"ip link add dummy0 type dummy; ip address add {_NODE_IP}/24 dev dummy0; ip link set dummy0 up")
    Path("/etc/containerd/config.toml").write_text(_CONTAINERD)
    Path("/etc/cni/net.d/00-lab.conflist").write_text(json.dumps(_NETWORK))
    shell("systemctl start containerd")
    for image in _PROGRAMS.glob("*.tar"):
        shell(f"ctr -n k8s.io images import {image}")
    (_FOLDER / "kubelet.json").write_text(json.dumps(_KUBELET))
    node = {"hostname-override": "node", "node-ip": _NODE_IP, "node-labels": "dvfsd=enabled"}
    cluster.run("kubelet", {"config": "kubelet.json", "kubeconfig": cluster.kubeconfig, **node})
    alone = {"kubeconfig": cluster.kubeconfig, "leader-elect": "false", "secure-port": 0}
    cluster.run("kube-scheduler", alone)
    keys = {"service-account-private-key-file": "key", "root-ca-file": "apiserver.crt"}
    controllers = (
        "--controllers=daemonset,serviceaccount,serviceaccount-token,root-ca-cert-publisher,nodelifecycle"
    )
    cluster.run("kube-controller-manager", alone | keys, controllers)


def _install(cluster: Cluster) -> None:
    """With no kube-proxy, nothing answers at the service's address, so the pod is given the server's own."""
    variables = [{"name": name, "value": value} for name, value in cluster.environment.items()]
    # Python takes minutes to start on this board, while the cluster's own programs share it.
    container = {"name": "dvfsd", "env": variables, "livenessProbe": {"initialDelaySeconds": 600}}
    patch = {
        "apiVersion": "apps/v1",
        "kind": "DaemonSet",
        "metadata": {"name": "dvfsd", "namespace": "kube-system"},
    }
    patch["spec"] = {"template": {"spec": {"containers": [container]}}}
    with (_PROGRAMS / "kustomization.yaml").open("a") as file:
        file.write(f"patches: {json.dumps([{'patch': json.dumps(patch)}])}\n")
    cluster.kubectl("apply", "-k", _PROGRAMS)


def _add_pod(cluster: Cluster) -> None:
    work = "/usr/bin/taskset -c 2 /usr/bin/python3 -S /lab/program.py 0 /run/open/app.prom"
    serve = f"{work} & /usr/bin/taskset -c 0 /busybox httpd -f -p 8000 -h /run/open"
    folders = {name: f"/{name}".replace("open", "run/open") for name in ("usr", "lab", "open")}
    container = {
        "name": "app",
        "image": "localhost/pause:1",
        "command": ["/usr/bin/sh", "-c", serve],
        "volumeMounts": [{"name": name, "mountPath": path} for name, path in folders.items()],
    }
    volumes = [{"name": name, "hostPath": {"path": path}} for name, path in folders.items()]
    Path("/run/open").mkdir()
    cluster.add_pod("default", "app", {}, containers=[container], volumes=volumes)


def _state() -> str:
    with suppress(Exception):
        return str(status()["workloads"][0]["state"])
    return ""


def _hold_a_pod(cluster: Cluster) -> None:
    _install(cluster)
    until("dvfsd's pod", Path("/run/dvfsd/control.sock").exists, 900)
    _add_pod(cluster)
    until("the pod", Path("/run/open/app.prom").exists, 300)
    time.sleep(30)
    before, target = settings(), round(0.6 * rate_of("open/app", 15), 1)
    goal = {
        "goal": "throughput",
        "target": str(target),
        "metric": "items_total",
        "port": "8000",
        "path": "/app.prom",
    }
    cluster.kubectl("annotate", "pod", "app", *(f"dvfsd/{key}={value}" for key, value in goal.items()))
    until("the goal", lambda: _state() == "met", 300)
    time.sleep(45)
    rate, seen = rate_of("open/app", 30), status()
    print(f"  the pod: {rate:.1f} items/s under a target of {target}; {seen['workloads'][0]['program']}")
    assert (seen["workloads"][0]["name"], seen["problems"]) == ("pod/default/app", []), seen
    assert 0.98 < rate / target < 1.35
    secret = cluster.ask("GET", "/api/v1/namespaces/kube-system/secrets/dvfsd-scraper")["data"]["token"]
    for host, token in ((_NODE_IP, base64.b64decode(secret).decode()), ("[::1]", "")):
        request = urllib.request.Request(
            f"http://{host}:9787/metrics", headers={"Authorization": f"Bearer {token}"}
        )
        assert (b'pod="app"' in urllib.request.urlopen(request).read()) == bool(token)
    cluster.kubectl("annotate", "--overwrite", "pod", "app", "dvfsd/goal=thruput")
    until("an Event", lambda: "did you mean" in cluster.kubectl("get", "events"), 120)
    cluster.kubectl("label", "node", "node", "dvfsd-")
    until("the end of dvfsd's pod", lambda: not Path("/run/dvfsd/control.sock").exists(), 120)
    time.sleep(5)
    assert settings() == before


@check()
def the_daemon_set_holds_a_pod_under_a_real_kubelet() -> None:
    assert _PROGRAMS.exists(), "set LAB_KUBERNETES to the folder that has etcd, the kubelet and the rest"
    os.environ["PATH"] += f":{_PROGRAMS}"
    # On so slow a board the cluster's own programs fill a CPU or two, so they are kept off the pod's.
    os.sched_setaffinity(0, {0, 1})
    with Cluster(_FOLDER) as cluster:
        try:
            _start_node(cluster)
            _hold_a_pod(cluster)
        except Exception:
            print(cluster.kubectl("get", "nodes,pods,events", "-A", check=False))
            print(
                shell(f"tail -n 15 {_FOLDER}/kube[l-]*[^r].log /var/log/pods/*/*/*.log | cut -c -300", check=False)
            )
            raise
