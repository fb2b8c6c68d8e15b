"""From a pod's annotations to its workload."""

import re
from dataclasses import replace
from ipaddress import IPv6Address, ip_address
from typing import NamedTuple

from dvfsd.config import Tenancy, Tenant, WorkloadConfig
from dvfsd.config.source_keys import parse_unit
from dvfsd.core.errors import ConfigError
from dvfsd.core.program import Name
from dvfsd.core.readings import SourceSpec
from dvfsd.inputs.document import suggestion
from dvfsd.origins.helper import Message
from dvfsd.origins.kube_helper import PREFIX
from dvfsd.origins.page_helper import POLL_S
from dvfsd.origins.stated import KEYS, MOST_CHARACTERS, stated_aim
from dvfsd.sources.inbox import Inbox
from dvfsd.sources.selector import Selector

_PAGE_KEYS = ("metric", "port", "path", "metric-unit")
_PLACE = "its dvfsd/ annotations"


class PodGoal(NamedTuple):
    workload: WorkloadConfig
    page: SourceSpec | None  # None too while the pod has no address


def pod_goal(pod: Message, rules: Tenancy, inbox: Inbox, *, allows_loopback: bool) -> PodGoal:
    """Raises ConfigError, in words for the pod's owner."""
    given: dict[str, str] = pod["annotations"]
    if misplaced := pod["misplaced"]:
        raise ConfigError(f"{misplaced} is not read; write it as an annotation that begins with {PREFIX}")
    for key, value in given.items():
        if key not in (known := (*KEYS, *_PAGE_KEYS)):
            raise ConfigError(f"{PREFIX}{key} is not known; {suggestion(key, known)}")
        if len(value) > MOST_CHARACTERS:
            raise ConfigError(f"{PREFIX}{key} is longer than {MOST_CHARACTERS} characters")
    if "goal" not in given:
        raise ConfigError(f"{PREFIX}goal is missing; choose from {', '.join(rules.goals)}")
    has_page = not given.keys().isdisjoint(_PAGE_KEYS)
    aim = stated_aim({key: given[key] for key in KEYS if key in given}, rules, _PLACE, inbox if has_page else None)
    page = None
    if has_page and aim.source:
        source = replace(aim.source, location="its page", metric=_metric(given), poll_s=POLL_S)
        aim, page = replace(aim, source=source), _page(pod, source, allows_loopback)
    program = Name("pod", _cgroup_id(pod))
    tenant = Tenant(
        "kubernetes", program, None, pod["namespace"], pod["name"], pod["request_cpus"], pod["is_running"]
    )
    name = f"pod/{pod['namespace']}/{pod['name']}"
    return PodGoal(WorkloadConfig(name, aim, priority=pod["priority"], tenant=tenant), page)


def _cgroup_id(pod: Message) -> str:
    """A static pod's cgroup has its hash. Any owner can write that annotation, and so name another's cgroup."""
    if not pod["static_hash"]:
        return str(pod["uid"])
    if pod["namespace"] != "kube-system" or not re.fullmatch(r"[0-9a-f]{32}", pod["static_hash"]):
        raise ConfigError("a static pod may have a goal only in kube-system")
    return str(pod["static_hash"])


def _metric(given: dict[str, str]) -> str:
    if "metric" not in given:
        raise ConfigError(f"{PREFIX}metric is missing; add the name of the series, such as requests_total")
    # Told before it is compiled, since a pattern can be made to take for ever.
    if re.search(r"[=!]~", given["metric"]):
        raise ConfigError(f"{PREFIX}metric may match labels only with = and !=")
    try:
        return Selector(given["metric"].strip()).text
    except ValueError as error:
        raise ConfigError(f"{PREFIX}metric: {error}") from None


def _page(pod: Message, wanted: SourceSpec, allows_loopback: bool) -> SourceSpec | None:
    given = {key: value.strip() for key, value in pod["annotations"].items()}
    if pod["on_host_network"]:
        raise ConfigError("no page is fetched for a pod on the host's network; use the goal slowdown or demand")
    port, path = str(pod["named_port"] or given.get("port", "")), given.get("path", "/metrics")
    if not (re.fullmatch(r"[0-9]{1,5}", port) and 0 < int(port) < 2**16):
        raise ConfigError(f'{PREFIX}port must be a number such as "8000", or the name of one of the pod\'s ports')
    if not re.fullmatch(r"/[\w./~%?=&:,+-]*", path, re.ASCII):
        raise ConfigError(f"{PREFIX}path must be a path such as /metrics")
    try:
        unit_s = parse_unit(given["metric-unit"]) if "metric-unit" in given else None
    except ValueError as error:
        raise ConfigError(f"{PREFIX}metric-unit: {error}") from None
    if not pod["ip"]:
        return None
    location = f"http://{_own_address(pod, allows_loopback)}:{int(port)}{path}"
    return replace(wanted, location=location, unit_s=unit_s, inbox=None)


def _own_address(pod: Message, allows_loopback: bool) -> str:
    """The kubelet reports it. Even so, the node's own addresses and its metadata service are never a pod's."""
    try:
        address = ip_address(pod["ip"])
        hosts = [ip_address(each) for each in pod["host_ips"] if each]
    except ValueError:
        raise ConfigError("the pod's address is not an IP address") from None
    address = getattr(address, "ipv4_mapped", None) or address
    special = address.is_link_local or address.is_unspecified or address.is_multicast
    if special or address in hosts or (address.is_loopback and not allows_loopback):
        raise ConfigError(f"no page is fetched from {address}, which cannot be a pod's own address")
    return f"[{address}]" if isinstance(address, IPv6Address) else str(address)
