"""The helper that talks to the API server. Usage: kube_helper ROOT NODE KUBECONFIG

It tells of each pod on the node that has one of dvfsd's annotations, and posts the Events that it is given.
"""

import json
import logging
import random
import re
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dvfsd.origins.helper import Message, requests, tell
from dvfsd.sources.kubernetes_api import core_api, explained

PREFIX = "dvfsd/"
# As in dvfsd.io/goal or dvfsd-target.
_MEANT = re.compile(r"(?i)(.*[./])?dvfsd\b.*\b(goal|target)")
# One more than any pod may have, so that too many, or too long a value, can still be refused.
_MOST_ANNOTATIONS, _MOST_CHARACTERS = 9, 257
_WATCH_S, _REQUEST_S, _FIRST_REST_S, _LONGEST_REST_S = 60, 10, 1.0, 16.0
_PAGE_OF_PODS = 50
_LONGEST_RETRY_AFTER_S = 300
# The resource version is older than any that the server has, or newer, as after a restore from a backup.
_EXPIRED, _UNKNOWN_VERSION = 410, 504
# Asks for a list from the server's cache, which spares etcd.
_ANY_VERSION = "0"


def summary(pod: dict[str, Any]) -> Message | None:
    """All that dvfsd uses of a pod. None if it states nothing, or has ended."""
    metadata, spec, status = (pod.get(part) or {} for part in ("metadata", "spec", "status"))
    annotations = metadata.get("annotations") or {}
    ours = sorted(key for key in annotations if key.startswith(PREFIX))[:_MOST_ANNOTATIONS]
    misplaced = [key for key in annotations if _MEANT.fullmatch(key) and not key.startswith(PREFIX)]
    misplaced += [f"the label {key}" for key in metadata.get("labels") or {} if _MEANT.fullmatch(key)]
    # A pod whose goal is stated rightly may have such keys for other ends.
    misplaced = [] if f"{PREFIX}goal" in ours else misplaced
    if not (ours or misplaced) or status.get("phase") in ("Succeeded", "Failed"):
        return None
    containers = [*spec.get("containers", ()), *spec.get("initContainers", ())]
    ports = {port.get("name"): port["containerPort"] for each in containers for port in each.get("ports", ())}
    return {
        "uid": metadata["uid"],
        "namespace": metadata["namespace"],
        "name": metadata["name"],
        "annotations": {key.removeprefix(PREFIX): annotations[key][:_MOST_CHARACTERS] for key in ours},
        "misplaced": min(misplaced, default="")[:_MOST_CHARACTERS],
        "is_running": status.get("phase") == "Running" and not metadata.get("deletionTimestamp"),
        "named_port": ports.get(annotations.get(f"{PREFIX}port", "").strip()),
        "static_hash": annotations.get("kubernetes.io/config.mirror", "")[:_MOST_CHARACTERS],
        "priority": spec.get("priority", 0),
        "request_cpus": _request_cpus(spec) or sum(map(_request_cpus, spec.get("containers", ()))),
        "on_host_network": spec.get("hostNetwork", False),
        "ip": status.get("podIP"),
        "host_ips": [status.get("hostIP"), *(each["ip"] for each in status.get("hostIPs", ()))],
    }


def _request_cpus(holder: dict[str, Any]) -> float:
    """Of a pod or a container. The API server gives a request in whole CPUs or in thousandths."""
    text = str(((holder.get("resources") or {}).get("requests") or {}).get("cpu", ""))
    if not (digits := text.removesuffix("m")).isdecimal():
        return 0.0
    return int(digits) / (1000 if text.endswith("m") else 1)


class Cluster:
    def __init__(self, root: Path, node: str, kubeconfig: str) -> None:
        self._root, self._node, self._kubeconfig = root, node, kubeconfig
        self._told: dict[str, Message] = {}
        self._version, self._is_watching = _ANY_VERSION, False  # the resource version of what has been told

    def follow(self) -> None:
        """For ever. The pods that were told of stay as they are while the server is away."""
        rest_s, must_list = _FIRST_REST_S, True
        while True:
            began, retry_after_s, failed = time.monotonic(), 0.0, False
            try:
                if must_list:
                    self._list()
                    must_list = False
                self._watch()
            except Exception as error:
                status, retry_after_s, failed = getattr(error, "status", None), _retry_after_s(error), True
                if status in (_EXPIRED, _UNKNOWN_VERSION):
                    # List again from the known version. If that fails too, ask for the latest.
                    self._version, must_list = "" if must_list else self._version, True
                if status != _EXPIRED:
                    tell({"fault": _explained(error)})
            lasted = time.monotonic() - began > _LONGEST_REST_S
            rest_s = _FIRST_REST_S if lasted and self._is_watching else rest_s
            self._is_watching = False
            if failed or not lasted:
                # Every node sees an error at the same moment, and they must not all come back at one too.
                time.sleep(retry_after_s + rest_s * random.uniform(0.5, 1.0))
                rest_s = min(2 * rest_s, _LONGEST_REST_S)

    def post(self, event: Message) -> None:
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        # A static pod's Events go by the kubelet's own uid for it.
        uid = event["static_hash"] or event["uid"]
        about = {"namespace": event["namespace"], "name": event["name"], "uid": uid}
        body = {
            "metadata": {"generateName": f"{event['name'][:200].rstrip('.-')}-"},
            "involvedObject": {"apiVersion": "v1", "kind": "Pod", **about},
            "type": "Warning",
            "reason": event["reason"],
            "message": event["message"],
            "source": {"component": "dvfsd", "host": self._node},
            "firstTimestamp": now,
            "lastTimestamp": now,
            "count": 1,
        }
        try:
            self._api().create_namespaced_event(event["namespace"], body, _request_timeout=_REQUEST_S)
        except Exception as error:
            # A namespace that is being deleted, or is over its quota, refuses them too.
            tell({"unposted": event, "why": _explained(error)})

    def _api(self) -> Any:
        return core_api(self._root, self._kubeconfig)

    def _ask(self, **options: object) -> Any:
        """The plain reply. The client's own models of 250 pods take seconds to build."""
        reply = self._api().list_pod_for_all_namespaces(
            field_selector=f"spec.nodeName={self._node}", _preload_content=False, **options
        )
        if reply.status != 200:
            raise _RefusalError(reply.status, reply.headers)
        return closing(reply)

    def _list(self) -> None:
        # With a limit and no stated match, the server would give the pods as they were at exactly that version.
        since = {"resource_version": self._version, "resource_version_match": "NotOlderThan"}
        uids, more = set[str](), since if self._version else {}
        while True:
            with self._ask(limit=_PAGE_OF_PODS, _request_timeout=_REQUEST_S, **more) as reply:
                page = json.loads(reply.data)
            for pod in page["items"]:
                uids.add(pod["metadata"]["uid"])
                self._note(pod["metadata"]["uid"], summary(pod))
            if not (token := page["metadata"].get("continue")):
                break
            more = {"_continue": token}
        for uid in self._told.keys() - uids:
            self._note(uid, None)
        tell({"listed": list(self._told), "on_node": len(uids)})
        self._version = str(page["metadata"]["resourceVersion"])

    def _watch(self) -> None:
        """Until the server ends it."""
        from kubernetes.watch.watch import iter_resp_lines

        options = {"watch": True, "allow_watch_bookmarks": True, "timeout_seconds": _WATCH_S}
        with self._ask(
            resource_version=self._version, _request_timeout=(_REQUEST_S, _WATCH_S + _REQUEST_S), **options
        ) as reply:
            self._is_watching = True
            tell({"fault": ""})
            for change in map(json.loads, filter(None, iter_resp_lines(reply))):
                kind, pod = change["type"], change["object"]
                if kind == "ERROR":
                    wait = (pod.get("details") or {}).get("retryAfterSeconds")
                    raise _RefusalError(pod.get("code"), {"Retry-After": wait})
                self._version = pod["metadata"]["resourceVersion"]
                if kind != "BOOKMARK":
                    self._note(pod["metadata"]["uid"], None if kind == "DELETED" else summary(pod))

    def _note(self, uid: str, pod: Message | None) -> None:
        if pod == self._told.get(uid):
            return
        if pod:
            self._told[uid] = pod
        else:
            del self._told[uid]
        tell({"uid": uid, "pod": pod})


class _RefusalError(Exception):
    def __init__(self, status: int, headers: Mapping[str, object]) -> None:
        self.status, self.headers = status, headers


def _retry_after_s(error: Exception) -> float:
    seconds = str((getattr(error, "headers", None) or {}).get("Retry-After"))
    return min(int(seconds), _LONGEST_RETRY_AFTER_S) if seconds.isdecimal() else 0.0


def _explained(error: Exception) -> str:
    return explained(error, "[kubernetes]", "list and watch pods, and to create events")


def main(root: str, node: str, kubeconfig: str) -> None:
    logging.disable()
    cluster = Cluster(Path(root), node, kubeconfig)
    threading.Thread(target=cluster.follow, daemon=True).start()
    for event in requests():
        cluster.post(event)


if __name__ == "__main__":
    main(*sys.argv[1:])
