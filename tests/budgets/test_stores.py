"""Real daemons on trees of files, against a real etcd and a real API server on loopback."""

import json
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager

import pytest

from cluster import Cluster, Etcd
from dvfsd.budgets.etcd import EtcdStore
from dvfsd.budgets.store import open_store
from dvfsd.core.errors import StoreError
from dvfsd.service.client import fetch_status
from fake_linux.tree import Tree
from harness import REPOSITORY, cli, config, eventually, free_address, needs, service

pytestmark = [pytest.mark.cluster, needs("etcd"), needs("kube-apiserver")]
MANIFESTS = REPOSITORY / "packaging/kubernetes"
NAME = "rack-7"


@contextmanager
def busy_tree(root, name):
    """It draws 50 W with no cap, and moves in real time."""
    tree, stop = Tree(root, [[0], [1]], rapl=True, governor="performance"), threading.Event()
    tree.put("proc/sys/kernel/hostname", name)

    def move():
        began = time.monotonic()
        while not stop.wait(0.01):
            tree.advance(time.monotonic() - began - tree.now, 1.0)

    (mover := threading.Thread(target=move)).start()
    try:
        yield tree
    finally:
        stop.set()
        mover.join()


def shares(*trees):
    return [round(fetch_status(tree.root, simulated=False)["budget"]["share_watts"]) for tree in trees]


def lives_through_faults(folder, server, admin_text, member_text, prepare=lambda tree: None, env=None):
    def budget(verb, *words):
        done = cli("budget", verb, "--config", folder / "admin.toml", "--json", *words)
        return json.loads(done.stdout)["budgets"][0] if done.exit_code == 0 else pytest.fail(done.stderr)

    def states():
        return [member["state"] for member in budget("show")["members"]]

    (folder / "admin.toml").write_text(admin_text)
    budget("set", NAME, "90W")
    with ExitStack() as stack:
        trees, daemons = [stack.enter_context(busy_tree(folder / name, name)) for name in "abc"], []
        for tree in trees:
            tree.put("etc/dvfsd/dvfsd.toml", f'[[workload]]\ngoal = "power"\nfallback = "20W"\n{member_text}')
            prepare(tree)
            daemons.append(stack.enter_context(service(tree.root, env=env)))
        eventually(lambda: shares(*trees) == [30, 30, 30], 90)
        daemons[2].kill()
        eventually(lambda: states() == ["active", "active", "silent"] and shares(*trees[:2]) == [35, 35], 90)
        server.stop_server()
        eventually(lambda: shares(*trees[:2]) == [20, 20], 60)
        server.start_server()
        eventually(lambda: shares(*trees[:2]) == [35, 35], 120)
        budget("forget", NAME, "c")
        budget("set", NAME, "80W")
        eventually(lambda: shares(*trees[:2]) == [40, 40], 60)
        daemons[1].terminate()
        eventually(lambda: states() == ["active", "stopped"] and shares(trees[0])[0] < 36, 60)


def test_on_etcd_a_member_is_killed_and_the_store_restarts(tmp_path):
    with Etcd(tmp_path / "store") as etcd:
        store = f'[budgets]\netcd = ["http://{free_address()}", "{etcd.url}"]'
        lives_through_faults(tmp_path, etcd, store, f'budget = "{NAME}"\n{store}')


def test_on_kubernetes_the_same_holds_with_the_shipped_rights_and_a_nodes_label(tmp_path):
    with Cluster(tmp_path / "store") as cluster:
        cluster.kubectl("apply", "-f", MANIFESTS / "daemonset.yaml", "-f", MANIFESTS / "budget.yaml")
        for name in "abc":
            cluster.ask(
                "POST", "/api/v1/nodes", {"metadata": {"name": name, "labels": {"example.com/rack": NAME}}}
            )
        store = "[budgets]\nkubernetes = true\n"
        admin_text, member_text = (
            f'{store}kubeconfig = "{cluster.kubeconfig}"',
            f'budget_label = "example.com/rack"\n{store}',
        )
        lives_through_faults(
            tmp_path,
            cluster,
            admin_text,
            member_text,
            lambda tree: cluster.give_token(tree.root),
            cluster.environment,
        )
        swaps_only_what_it_has_read(open_store(config(tmp_path, admin_text).budgets, tmp_path))
        account = "--as=system:serviceaccount:kube-system:dvfsd"
        for verb, name in (("update", "configmaps/dvfsd"), ("delete", f"configmaps/dvfsd-budget-{NAME}")):
            assert cluster.kubectl("-n", "kube-system", "auth", "can-i", verb, name, account, check=False) == "no"


def swaps_only_what_it_has_read(store):
    assert (store.read("new"), store.swap("new", None, "one"), store.swap("new", None, "two")) == (
        None,
        True,
        False,
    )
    revision = store.read("new").revision
    assert (store.swap("new", revision, "three"), store.swap("new", revision, "four")) == (True, False)
    assert (store.read("new").text, "new" in store.budgets()) == ("three", True)


def test_etcd_is_reached_over_tls_and_with_a_password(tmp_path):
    def store(keys):
        return EtcdStore(config(tmp_path, f'[budgets]\netcd = "{etcd.url}"\n{keys}').budgets)

    words = (
        "req -x509 -newkey rsa:2048 -nodes -subj /O=test -addext subjectAltName=IP:127.0.0.1 -keyout key -out cert"
    )
    subprocess.run(["openssl", *words.split()], cwd=tmp_path, check=True, capture_output=True)
    files = "--cert-file=cert", "--key-file=key", "--trusted-ca-file=cert", "--client-cert-auth"
    tls = 'ca_file = "cert"\ncert_file = "cert"\nkey_file = "key"\n'
    with Etcd(tmp_path, *files, scheme="https") as etcd:
        with pytest.raises(StoreError, match="TLS handshake"):
            store("").read("new")
        root, grant = {"name": "root"}, {"user": "root", "role": "root"}
        steps = {"user/add": root | {"password": "sesame"}, "role/add": root, "user/grant": grant, "enable": {}}
        for path, body in steps.items():
            store(tls)._ask(f"/auth/{path}", body, is_read=False)
        login = f'{tls}username = "root"\npassword_file = "password"'
        (tmp_path / "password").write_text("wrong\n")
        with pytest.raises(StoreError, match="refuses the login"):
            store(login).read("new")
        (tmp_path / "password").write_text("sesame\n")
        swaps_only_what_it_has_read(store(login))
