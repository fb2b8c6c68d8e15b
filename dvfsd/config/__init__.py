"""The configuration file."""

from dvfsd.config.loader import MOST_WORKLOADS, load_config, read_workload, simulated_aim, workload_of
from dvfsd.config.schema import Aim, Config, PowerConfig, Tenancy, Tenant, WorkloadConfig

__all__ = [
    "MOST_WORKLOADS",
    "Aim",
    "Config",
    "PowerConfig",
    "Tenancy",
    "Tenant",
    "WorkloadConfig",
    "load_config",
    "read_workload",
    "simulated_aim",
    "workload_of",
]
