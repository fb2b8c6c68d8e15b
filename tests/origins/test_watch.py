"""How the API server is asked, against a stand-in that answers from a script."""

import json
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import pytest

from dvfsd.origins import kube_helper
from dvfsd.origins.helper import Helper
from fake_linux.shared import SharedTree
from fake_linux.tree import TOP_KHZ
from harness import http_server
from tenancy import serving

LIST = 200, {"metadata": {"resourceVersion": "7"}, "items": []}


def helper_for(url, folder):
    cluster = {"name": "it", "cluster": {"server": url.removesuffix("/metrics")}}
    context = {"name": "it", "context": {"cluster": "it", "user": "it"}}
    settings = {"clusters": [cluster], "contexts": [context], "users": [{"name": "it", "user": {"token": "t"}}]}
    (folder / "kubeconfig").write_text(json.dumps(settings | {"current-context": "it"}))
    return kube_helper.Cluster(folder, "node", str(folder / "kubeconfig"))


def follow(replies, folder, monkeypatch):
    """Returns each request's kind and resource version, and each wait."""
    asked, waits_s = [], []

    def answer(handler):
        query = dict(parse_qsl(urlsplit(handler.path).query))
        asked.append(("watch" if "watch" in query else "list", query.get("resourceVersion")))
        status, body = replies[len(asked) - 1]
        handler.wfile.write(
            f"HTTP/1.0 {status} x\r\n{'Retry-After: 9' * (status == 429) or 'A: b'}\r\n\r\n".encode()
        )
        handler.wfile.write(json.dumps(body).encode() + b"\n")

    def sleep(seconds):
        waits_s.append(seconds)
        if len(asked) == len(replies):
            raise SystemExit

    monkeypatch.setattr(kube_helper, "time", SimpleNamespace(monotonic=lambda: 0.0, sleep=sleep))
    monkeypatch.setattr(kube_helper, "tell", lambda message: None)
    with http_server(answer) as url, pytest.raises(SystemExit):
        helper_for(url, folder).follow()
    return asked, waits_s


def test_an_error_is_waited_out_and_the_watch_goes_on_without_a_list(tmp_path, monkeypatch):
    asked, waits_s = follow([LIST, (500, {}), (429, {}), (503, {})], tmp_path, monkeypatch)
    assert asked == [("list", "0"), *[("watch", "7")] * 3]
    assert waits_s[0] >= 0.5 and waits_s[1] >= 10 and 2 <= waits_s[2] <= 4


def test_an_expired_watch_lists_from_the_cache_and_asks_etcd_only_if_that_fails(tmp_path, monkeypatch):
    expired = 200, {"type": "ERROR", "object": {"code": 410}}
    asked, _ = follow([LIST, expired, (504, {}), LIST, (500, {})], tmp_path, monkeypatch)
    assert asked == [("list", "0"), ("watch", "7"), ("list", "7"), ("list", None), ("watch", "7")]


def test_a_static_pods_event_names_the_uid_that_kubectl_looks_for(tmp_path):
    posted, helper = [], kube_helper.Cluster(tmp_path, "node", "")
    helper._api = lambda: SimpleNamespace(create_namespaced_event=lambda _, body, **__: posted.append(body))
    helper.post({"namespace": "a", "name": "b", "uid": "mirror", "static_hash": "ab", "reason": "", "message": ""})
    assert posted[0]["involvedObject"]["uid"] == "ab"


def test_an_api_server_at_an_ipv6_address_is_asked_there(tmp_path, monkeypatch):
    for name in ("token", "ca.crt"):
        (path := tmp_path / "var/run/secrets/kubernetes.io/serviceaccount" / name).parent.mkdir(
            parents=True, exist_ok=True
        )
        path.write_text("x")
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "fd00::1")
    monkeypatch.setenv("KUBERNETES_SERVICE_PORT", "443")
    assert (
        kube_helper.Cluster(tmp_path, "node", "")._api().api_client.configuration.host == "https://[fd00::1]:443"
    )


def told(monkeypatch, *pods):
    """Each pod is its uid and its phase."""
    annotations = {"dvfsd/goal": "demand"}
    messages = [
        {"uid": uid, "pod": kube_helper.summary({"metadata": metadata, "status": {"phase": phase}})}
        for uid, phase in pods
        for metadata in [{"uid": uid, "namespace": "shop", "name": uid, "annotations": annotations}]
    ]
    monkeypatch.setattr(Helper, "receive", lambda *_: [messages.pop(0) for _ in messages[:]])


@pytest.mark.parametrize(
    "cgroup",
    ["site/node/kubepods/burstable/podrun", "a.slice/a-b.slice/a-b-kubepods.slice/a-b-kubepods-podrun.slice"],
)
def test_a_running_pod_is_found_under_any_root_however_many_are_pending(tmp_path, monkeypatch, cgroup):
    tree = SharedTree(tmp_path, 2)
    told(monkeypatch, *((f"wait{k}", "Pending") for k in range(4)), ("run", "Running"))
    tree.start(cgroup, [1], duty=0.3, serves=True)
    with serving(tree, "[kubernetes]\nmost_each = 3") as host:
        host.run(15)
        assert host.rows()["pod/shop/run"]["state"] == "met"
        assert tree.ceilings_khz()[1] < TOP_KHZ


def test_a_running_pod_with_no_cgroup_is_reported_and_not_slowed(tmp_path, monkeypatch):
    tree = SharedTree(tmp_path, 2)
    told(monkeypatch, ("run", "Running"))
    tree.start("elsewhere.service", [1], duty=0.3, serves=True)
    with serving(tree, '[kubernetes]\n[[workload]]\ntolerance = "100%"') as host:
        host.run(15)
        assert (host.rows()["pod/shop/run"]["state"], tree.ceilings_khz()) == ("no_data", [TOP_KHZ] * 2)
