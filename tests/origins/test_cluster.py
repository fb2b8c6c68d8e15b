"""Against a real API server, under the shipped manifests' own RBAC. The pods' cgroups are in a root folder."""

import json
import os
import shutil
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager

import pytest
import yaml

from cluster import Cluster
from dvfsd.origins import kube_helper
from dvfsd.service.client import fetch_status
from fake_linux.shared import SharedTree
from fake_linux.tree import TOP_KHZ
from harness import REPOSITORY, eventually, http_server, service

MANIFESTS = REPOSITORY / "packaging/kubernetes"
pytestmark = [
    pytest.mark.cluster,
    pytest.mark.skipif(
        not (shutil.which("kube-apiserver") or os.environ.get("CI")), reason="needs kube-apiserver"
    ),
]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as running:
        running.kubectl("apply", "-k", MANIFESTS)
        for namespace in ("shop", "guests"):
            running.add_namespace(namespace)
        yield running


@contextmanager
def node(cluster, root, name, *token_options, more=""):
    """dvfsd with the ConfigMap's own configuration, on a tree that moves in real time."""
    tree, stop, lock = SharedTree(root, 4), threading.Event(), threading.Lock()
    settings = cluster.ask("GET", "/api/v1/namespaces/kube-system/configmaps/dvfsd")["data"]["dvfsd.toml"]
    tree.put("etc/dvfsd/dvfsd.toml", settings.replace("/etc/dvfsd-scraper/", "") + more)
    tree.put("etc/dvfsd/token", "sesame")
    cluster.give_token(root, *token_options)

    def move():
        began = time.monotonic()
        while not stop.wait(0.01):
            with lock:
                tree.advance(time.monotonic() - began - tree.now)

    def start(namespace, pod, goal, cpu, **spec):
        cgroup = cluster.add_pod(namespace, pod, goal, "127.0.0.1", nodeName=name, **spec)
        with lock:
            return tree.start(cgroup, [cpu])

    (mover := threading.Thread(target=move)).start()
    try:
        with service(root, env=cluster.environment | {"NODE_NAME": name}) as daemon:
            daemon.tree, daemon.start = tree, start
            daemon.status = lambda: fetch_status(root, simulated=False)
            daemon.rows = lambda: {row["name"]: row for row in daemon.status()["workloads"]}
            yield daemon
            assert daemon.status()["errors"]["internal"] == 0
    finally:
        stop.set()
        mover.join()


def metrics(daemon):
    request = urllib.request.Request(daemon.url, headers={"Authorization": "Bearer sesame"})
    with urllib.request.urlopen(request) as reply:
        return reply.read().decode()


def events(cluster, namespace, pod):
    found = cluster.ask("GET", f"/api/v1/namespaces/{namespace}/events?fieldSelector=involvedObject.name={pod}")
    return [(event["reason"], event["message"]) for event in found["items"]]


def test_the_manifests_give_the_least_rights_and_a_pod_for_a_tainted_node(cluster):
    def rights(account):
        listed = cluster.kubectl("auth", "can-i", "--list", f"--as=system:serviceaccount:kube-system:{account}")
        return {" ".join(line.split()) for line in listed.splitlines()}

    assert rights("dvfsd") - rights("nobody") == {"events [] [] [create]", "pods [] [] [list watch]"}
    assert rights("dvfsd-scraper") == rights("nobody")
    metadata, taints = {"name": "n1", "labels": {"dvfsd": "enabled"}}, [{"key": "gpu", "effect": "NoSchedule"}]
    cluster.ask("POST", "/api/v1/nodes", {"metadata": metadata, "spec": {"taints": taints}})
    options = {"kubeconfig": cluster.kubeconfig, "service-account-private-key-file": "key", "secure-port": 0}
    controllers = cluster.run(
        "kube-controller-manager", options, "--leader-elect=false", "--controllers=daemonset,serviceaccount-token"
    )
    assert eventually(lambda: cluster.ask("GET", "/api/v1/namespaces/kube-system/pods")["items"], 90)
    monitor = yaml.safe_load((MANIFESTS / "podmonitor.yaml").read_text())
    secret = monitor["spec"]["podMetricsEndpoints"][0]["authorization"]["credentials"]
    path = f"/api/v1/namespaces/kube-system/secrets/{secret['name']}"
    assert eventually(lambda: cluster.ask("GET", path).get("data", {}).get(secret["key"]))
    controllers.kill()


def test_a_pod_is_held_to_its_goal_from_its_annotation_to_its_end(cluster, tmp_path):
    def answer(handler):
        handler.wfile.write(b"HTTP/1.0 200 OK\r\n\r\nitems_total %d\n" % web.items)

    def annotate(*words):
        cluster.kubectl("-n", "shop", "annotate", "--overwrite", "pod", "web", *words)

    cluster.kubectl("create", "priorityclass", "gold", "--value=7")
    cluster.add_pod("shop", "afar", {"goal": "demand"}, nodeName="another")
    with node(cluster, tmp_path, "a", more='namespaces = ["shop"]') as daemon, http_server(answer) as url:
        web = daemon.start("shop", "web", {}, 1, priorityClassName="gold")
        daemon.start("shop", "typo", {"goal": "slowdown", "target": "5\n\x1b"}, 2)
        daemon.start("guests", "outsider", {"goal": "demand"}, 3)
        port = url.split(":")[2].partition("/")[0]
        annotate("dvfsd/goal=throughput", "dvfsd/target=500", "dvfsd/metric=items_total", f"dvfsd/port={port}")
        eventually(lambda: daemon.tree.ceilings_khz()[1] < 2_400_000, 60)
        eventually(lambda: daemon.rows()["pod/shop/web"]["state"] == "met", 60)
        assert (list(daemon.rows()), daemon.tree.ceilings_khz()[2:]) == (["pod/shop/web"], [TOP_KHZ] * 2)
        assert daemon.rows()["pod/shop/web"]["priority"] == 7
        assert 'namespace="shop",pod="web"' in metrics(daemon)

        annotate("dvfsd/target=5000")
        ((reason, message),) = eventually(lambda: events(cluster, "shop", "web"), 90)
        assert reason == "DvfsdGoalMissed" and "top step" in message
        ((reason, message),) = events(cluster, "shop", "typo")
        assert reason == "DvfsdGoalRefused" and r"5\n\x1b" in message
        assert "not opened dvfsd to this namespace" in events(cluster, "guests", "outsider")[0][1]

        cluster.delete_pod("shop", "web")
        eventually(lambda: 'pod="web"' not in metrics(daemon))


def test_goals_outlast_a_server_that_is_away_and_a_token_that_is_replaced(cluster, tmp_path, monkeypatch):
    cluster.kubectl("-n", "kube-system", "create", "secret", "generic", "first")
    with node(cluster, tmp_path, "b", "--bound-object-kind=Secret", "--bound-object-name=first") as daemon:
        for name in ("stays", "goes"):
            daemon.start("shop", name, {"goal": "demand"}, 1 + (name == "goes"))
        eventually(lambda: len(daemon.rows()) == 2)
        cluster.kubectl("-n", "kube-system", "delete", "secret", "first")
        cluster.stop_server()
        eventually(lambda: "cannot be reached" in json.dumps(daemon.status()["problems"]))
        cluster.start_server()
        eventually(lambda: "refuses the token" in json.dumps(daemon.status()["problems"]), 60)
        cluster.delete_pod("shop", "goes")
        daemon.start("shop", "new", {"goal": "demand"}, 3)
        assert daemon.rows().keys() == {"pod/shop/stays", "pod/shop/goes"}
        cluster.give_token(tmp_path)
        eventually(lambda: daemon.rows().keys() == {"pod/shop/stays", "pod/shop/new"}, 60)
        eventually(lambda: not daemon.status()["problems"])

    # The server that was started again knows no version as old as 1, and says 410.
    told, helper = [], kube_helper.Cluster(tmp_path, "b", str(cluster.kubeconfig))
    lists = iter([lambda: setattr(helper, "_version", "1"), helper._list])
    monkeypatch.setattr(helper, "_list", lambda: next(lists)())
    monkeypatch.setattr(
        kube_helper, "tell", lambda message: told.append(message) or ("listed" in message and sys.exit())
    )
    with pytest.raises(SystemExit):
        helper.follow()
    assert [[*message] for message in told if message != {"fault": ""}] == [
        ["uid", "pod"],
        ["uid", "pod"],
        ["listed", "on_node"],
    ]
