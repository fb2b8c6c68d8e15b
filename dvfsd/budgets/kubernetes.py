"""Budgets as ConfigMaps. A Lease would do no better: the server never expires one, and an update can create it."""

import json
from pathlib import Path
from typing import Any

from dvfsd.budgets.store import TIMEOUT_S, Stored
from dvfsd.config import StoreConfig
from dvfsd.core.errors import StoreError
from dvfsd.sources.kubernetes_api import core_api, explained

PREFIX, _KEY, _LABEL = "dvfsd-budget-", "budget.json", "dvfsd/budget"
_NOT_FOUND, _CONFLICT = 404, 409


class _RefusalError(Exception):
    def __init__(self, status: int) -> None:
        self.status = status


class KubernetesStore:
    def __init__(self, config: StoreConfig, root: Path) -> None:
        self._namespace, self._kubeconfig, self._root = config.namespace, config.kubeconfig, root
        self._api: Any = None
        self._last: dict[str, Any] = {}  # the ConfigMap that was last read

    def read(self, budget: str) -> Stored | None:
        name, rights = PREFIX + budget, f"get the ConfigMap {PREFIX}{budget} in {self._namespace}"
        if not (
            found := self._ask(rights, "read_namespaced_config_map", name, self._namespace, expected=_NOT_FOUND)
        ):
            return None
        self._last = found
        return Stored((found.get("data") or {}).get(_KEY, ""), found["metadata"]["resourceVersion"])

    def swap(self, budget: str, revision: str | None, text: str) -> bool:
        name, namespace = PREFIX + budget, self._namespace
        if revision is None:
            body = {"metadata": {"name": name, "labels": {_LABEL: "true"}}, "data": {_KEY: text}}
            rights = f"create ConfigMaps in {namespace}"
            return bool(self._ask(rights, "create_namespaced_config_map", namespace, body, expected=_CONFLICT))
        # Whatever else the object holds is kept. Without the version, the server would overwrite it regardless.
        metadata = self._last["metadata"] | {"name": name, "resourceVersion": revision}
        body = self._last | {"metadata": metadata, "data": self._last["data"] | {_KEY: text}}
        rights = f"update the ConfigMap {name} in {namespace}"
        return bool(self._ask(rights, "replace_namespaced_config_map", name, namespace, body, expected=_CONFLICT))

    def budgets(self) -> list[str]:
        rights = f"list ConfigMaps in {self._namespace}"
        found = self._ask(rights, "list_namespaced_config_map", self._namespace, label_selector=_LABEL)
        return [each["metadata"]["name"].removeprefix(PREFIX) for each in found["items"]]

    def node_label(self, node: str, label: str) -> str | None:
        found = self._ask("get nodes", "read_node", node, expected=_NOT_FOUND)
        return (found["metadata"].get("labels") or {}).get(label) if found else None

    def _ask(self, rights: str, method: str, *arguments: object, expected: int = 0, **options: str) -> Any:
        """The plain reply, or None for the `expected` status."""
        try:
            self._api = self._api or core_api(self._root, self._kubeconfig)
            call = getattr(self._api, method)
            reply = call(*arguments, _preload_content=False, _request_timeout=(TIMEOUT_S, TIMEOUT_S), **options)
            data = reply.data
            # Some versions of the client raise for a refusal, and others return it.
            if reply.status >= 300:
                raise _RefusalError(reply.status)
            return json.loads(data)
        except Exception as error:
            if getattr(error, "status", None) == expected != 0:
                return None
            self._api = None
            raise StoreError(explained(error, "[budgets]", rights)) from error
