"""An administrator's changes to a budget. Each may raise BudgetError.

After a StoreError, the change may still have been stored.
"""

import random
import secrets
import time
from collections.abc import Callable

from dvfsd.budgets.history import EXPIRY_S
from dvfsd.budgets.record import Entry, Record, decode, encode
from dvfsd.budgets.store import Store, read_record
from dvfsd.core.errors import BudgetError
from dvfsd.inputs.document import suggestion

# The members write all the time, so a compare-and-swap is tried this often, after waits of up to this long.
_TRIES, _RETRY_S = 100, 0.05
_WATCH_EVERY_S = 1.0


def set_total(store: Store, budget: str, total_watts: float) -> Record:
    """Makes the budget if there is none."""

    def change(record: Record | None) -> Record:
        changed = record.changed(total_watts=total_watts) if record else Record(secrets.token_hex(8), total_watts)
        changed.check_fallbacks()
        return changed

    return _update(store, budget, change)


def forget(store: Store, budget: str, host: str, announce: Callable[[str], None]) -> Record:
    """A host that is listed as active is first watched for EXPIRY_S, since its share would be handed out again."""
    first = _entry(read_record(store, budget)[0], host)

    def without_host(record: Record | None) -> Record:
        if not record:
            raise BudgetError("it has just been deleted")
        if (_entry(record, host).run, record.members[host].beat) != (first.run, first.beat):
            raise BudgetError(f"{host!r} is still running; stop its dvfsd first")
        return record.changed(members={name: entry for name, entry in record.members.items() if name != host})

    if first.state == "active":
        announce(f"Watching {host!r} for {EXPIRY_S:g} s, to see that it is gone.")
        for _ in range(round(EXPIRY_S / _WATCH_EVERY_S)):
            time.sleep(_WATCH_EVERY_S)
            without_host(read_record(store, budget)[0])
    return _update(store, budget, without_host)


def _entry(record: Record, host: str) -> Entry:
    if host not in record.members:
        remedy = suggestion(host, record.members) if record.members else "it has none"
        raise BudgetError(f"{host!r} is not a member; {remedy}")
    return record.members[host]


def _update(store: Store, budget: str, change: Callable[[Record | None], Record]) -> Record:
    for _ in range(_TRIES):
        stored = store.read(budget)
        record = change(decode(stored.text) if stored else None)
        if store.swap(budget, stored.revision if stored else None, encode(record)):
            return record
        time.sleep(random.uniform(0, _RETRY_S))
    raise BudgetError("its members kept writing first; try again")
