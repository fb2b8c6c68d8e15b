"""The keys of a power budget: a workload's own, and the table [budgets], which names the store."""

import re
from dataclasses import replace
from urllib.parse import urlsplit

from dvfsd.config.schema import BudgetConfig, StoreConfig
from dvfsd.config.source_keys import read_access
from dvfsd.core.units import WATTS
from dvfsd.inputs.document import Section, flag, list_of, text

# A rack may draw far more than any one host.
TOTAL_WATTS = replace(WATTS, most=1e7, example='"12kW"')
_KEYS_OF_ETCD = ("username", "password_file", "ca_file", "cert_file", "key_file")


def budget_name(value: object) -> str:
    """It must do as part of a ConfigMap's name."""
    if not re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?", name := text(value)):
        raise ValueError(
            f'{value!r} is not a budget\'s name; use lower-case letters, digits and "-", as in "rack-7"'
        )
    return name


def names_a_budget(section: Section) -> bool:
    return any([section.has("budget"), section.has("budget_label")])


def read_budget(section: Section, fallback_watts: float, priority: int) -> BudgetConfig:
    if section.has("budget") and section.has("budget_label"):
        section.complain("budget_label", "cannot go with budget; keep one of them")
    # The cap must cover the whole host at all times, or its share would say nothing of what it draws.
    for key in filter(section.has, ("target", "on_battery", "cpus", "unit", "cgroup", "container")):
        section.complain(key, "cannot go with a budget, which sets the cap for the whole host; remove it")
    name, label = section.get("budget", budget_name, ""), section.get("budget_label", text, "")
    return BudgetConfig(name, label, fallback_watts, priority)


def read_store(top: Section, before: StoreConfig | None) -> StoreConfig | None:
    """The table replaces that of any file before it."""
    if not top.has("budgets"):
        return before
    section = top.table("budgets")
    urls, is_kubernetes = section.get("etcd", list_of(_endpoint), ()), section.get("kubernetes", flag, False)
    if section.has("etcd") == is_kubernetes or (section.has("etcd") and not urls and not section.problems):
        top.complain("[budgets]", 'needs one store; write etcd = ["https://HOST:2379"], or kubernetes = true')
    misplaced = _KEYS_OF_ETCD if is_kubernetes else ("kubeconfig", "namespace")
    for key in filter(section.has, (*misplaced, "bearer_token_file", "socket")):
        section.complain(key, f"is not for {'Kubernetes' if is_kubernetes else 'etcd'}; remove it")
    return StoreConfig(
        etcd=urls,
        access=read_access(section, min(urls, default="")),
        kubeconfig=section.get("kubeconfig", lambda value: str(section.path(value)), ""),
        namespace=section.get("namespace", text, StoreConfig.namespace),
        name=section.get("name", text, ""),
    )


def _endpoint(value: object) -> str:
    parts = urlsplit(url := text(value).rstrip("/"))
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or parts.path or "@" in url:
        raise ValueError(
            'each must be a scheme, a host and a port, with no password; write it like "https://HOST:2379"'
        )
    return url
