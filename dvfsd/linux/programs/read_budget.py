"""How many threads may be read for each tenant's program at a step, so that no tenant can stall the loop."""

from collections import defaultdict
from weakref import WeakKeyDictionary

import numpy as np

from dvfsd.core.arrays import fair_shares
from dvfsd.linux.programs.threads import Threads

# For all the programs of one user or namespace.
_READS_FOR_A_TENANT = 512
# For one program. A sample of this size shows where it runs, however many threads it has.
_READS_FOR_A_CPU, _READS_FOR_A_SMALL_HOST = 2, 64


class ReadBudget:
    def __init__(self) -> None:
        self._tenants: WeakKeyDictionary[Threads, str] = WeakKeyDictionary()

    def add(self, threads: Threads, tenant: str) -> None:
        """The administrator's programs, which have no tenant, have no limit."""
        if tenant:
            self._tenants[threads] = tenant
            threads.limit(_READS_FOR_A_SMALL_HOST)

    def divide(self) -> None:
        by_tenant = defaultdict[str, list[Threads]](list)
        for threads, tenant in self._tenants.items():
            by_tenant[tenant].append(threads)
        for programs in by_tenant.values():
            most = max(_READS_FOR_A_CPU * programs[0].cpus, _READS_FOR_A_SMALL_HOST)
            # Each has room to double before the next division.
            wanted = np.array([min(2 * len(threads) + 1, most) for threads in programs])
            for threads, reads in zip(programs, fair_shares(_READS_FOR_A_TENANT, wanted).tolist(), strict=True):
                threads.limit(max(int(reads), 1))
