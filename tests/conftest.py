import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from fake_linux.kernel import Kernel
from fake_linux.tree import Tree

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def stopwatch(monkeypatch):
    """Where dvfsd times its own reads, they take `now_s` as the test moves it, however slow this machine is."""
    watch = SimpleNamespace(now_s=0.0)
    clocks = SimpleNamespace(
        **dict.fromkeys(("time", "monotonic", "thread_time", "perf_counter"), lambda: watch.now_s)
    )
    for module in ("sources.poller", "sources.file_age", "linux.sensors.frequency"):
        monkeypatch.setattr(f"dvfsd.{module}.time", clocks)
    monkeypatch.setattr("dvfsd.linux.sensors.thermal._PATIENCE_S", 60.0)
    return watch


@pytest.fixture
def kalman_references():
    """Published filter results, which are other people's data and so are not in the repository."""
    folder = Path(os.environ.get("DVFSD_DATA", Path(__file__).parents[2] / "shared/data")) / "kalman"
    if not folder.is_dir():
        pytest.skip("set DVFSD_DATA to a folder that holds the kalman/ reference data")
    return folder


@pytest.fixture
def tree(tmp_path):
    return Tree(tmp_path)


@pytest.fixture
def kernel(tmp_path):
    with Kernel(tmp_path).installed() as installed:
        yield installed
