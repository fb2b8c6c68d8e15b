"""The configuration file."""

from dvfsd.config.loader import MOST_WORKLOADS, load_config, read_workload, simulated_aim, workload_of
from dvfsd.config.schema import (
    GOAL_KEYS,
    Aim,
    BudgetConfig,
    Config,
    PowerConfig,
    StoreConfig,
    Tenancy,
    Tenant,
    WorkloadConfig,
)

__all__ = [
    "GOAL_KEYS",
    "MOST_WORKLOADS",
    "Aim",
    "BudgetConfig",
    "Config",
    "PowerConfig",
    "StoreConfig",
    "Tenancy",
    "Tenant",
    "WorkloadConfig",
    "load_config",
    "read_workload",
    "simulated_aim",
    "workload_of",
]
