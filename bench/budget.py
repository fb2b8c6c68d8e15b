"""How quickly a budget's shares follow the work, and how often its members ask a real etcd on loopback.

Each member is a process with dvfsd's own link to the store. Its host is reduced to what it wants.
"""

import multiprocessing
import sys
import tempfile
import time
from collections.abc import MutableSequence
from pathlib import Path
from typing import Any

from cluster import Etcd
from dvfsd.budgets.admin import set_total
from dvfsd.budgets.etcd import EtcdStore
from dvfsd.budgets.link import Link
from dvfsd.budgets.member import Identity, Member
from dvfsd.budgets.record import MOST_MEMBERS
from dvfsd.config import StoreConfig
from dvfsd.core.readings import PowerNeed

_FALLBACK_WATTS, _BUSY_SHARE_WATTS, _PEAK_WATTS = 75.0, 185.0, 240.0
_NEAR, _SETTLED_S, _PATIENCE_S = 0.03, 20.0, 120.0
_MOST_CONVERGING_S, _MOST_REQUESTS_PER_S = 10.0, 2.0


def _member(number: int, url: str, wants: MutableSequence[float], caps: Any, requests: Any) -> None:
    class Counting(EtcdStore):
        def _ask(self, path: str, body: dict[str, Any], *, is_read: bool) -> Any:
            requests[number] += 1
            return super()._ask(path, body, is_read=is_read)

    member = Member(Identity(f"host{number}", "", "run"), _FALLBACK_WATTS, 0)
    link = Link(member, Counting(StoreConfig((url,))), lambda: "rack")
    link.start()
    while True:
        caps[number] = link.cap_watts(PowerNeed(wants[number], min(wants[number], caps[number]), _PEAK_WATTS))
        time.sleep(0.2)


def _converge_s(wants: Any, caps: Any, busy_half: int) -> float:
    """Gives all the work to one half of the hosts, and waits until every cap is near its fair share."""
    is_busy, began = [number % 2 == busy_half for number in range(len(wants))], time.monotonic()
    wants[:] = [_PEAK_WATTS if busy else 0.0 for busy in is_busy]
    fair = [_BUSY_SHARE_WATTS if busy else _FALLBACK_WATTS for busy in is_busy]
    while any(abs(cap / share - 1) > _NEAR for cap, share in zip(caps[:], fair, strict=True)):
        if time.monotonic() > began + _PATIENCE_S:
            break
        time.sleep(0.05)
    return time.monotonic() - began


def measure(count: int) -> tuple[float, float]:
    """The longest of three times to converge, and each settled member's requests a second."""
    context = multiprocessing.get_context("fork")
    wants, caps, requests = (context.RawArray("d", count) for _ in range(3))
    with tempfile.TemporaryDirectory() as folder, Etcd(Path(folder)) as etcd:
        set_total(EtcdStore(StoreConfig((etcd.url,))), "rack", count * (_FALLBACK_WATTS + _BUSY_SHARE_WATTS) / 2)
        members = [
            context.Process(target=_member, args=(k, etcd.url, wants, caps, requests)) for k in range(count)
        ]
        try:
            for member in members:
                member.start()
            _converge_s(wants, caps, 0)
            time.sleep(_SETTLED_S / 2)
            before = sum(requests[:])
            time.sleep(_SETTLED_S)
            per_s = (sum(requests[:]) - before) / count / _SETTLED_S
            return max(_converge_s(wants, caps, half) for half in (1, 0, 1)), per_s
        finally:
            for member in filter(lambda member: member.is_alive(), members):
                member.kill()


def main() -> None:
    print("| Members | Time to converge | Requests a second from each settled member |\n| --- | --- | --- |")
    results = {count: measure(count) for count in (8, MOST_MEMBERS)}
    for count, (converge_s, per_s) in results.items():
        print(f"| {count} | {converge_s:.1f} s | {per_s:.2f} |")
    sys.exit(any(s > _MOST_CONVERGING_S or per_s > _MOST_REQUESTS_PER_S for s, per_s in results.values()))


if __name__ == "__main__":
    main()
