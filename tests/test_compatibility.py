"""What any release offered must keep working. Its stored files are tested beside their readers."""

import json

from harness import FORMATS, config
from public_names import public_names


def test_every_released_name_flag_json_key_and_metric_is_still_there(tmp_path):
    released = {name for path in FORMATS.glob("names-*.json") for name in json.loads(path.read_text())}
    assert released
    assert released - set(public_names(tmp_path)) == set()


def test_every_released_configuration_key_still_loads(tmp_path):
    (tmp_path / "power.csv").write_text("freq_khz,busy_watts,idle_watts\n1000000,5,1\n3000000,20,1\n")
    loaded = config(tmp_path, (FORMATS / "configuration-0.1.0.toml").read_text())
    assert [w.battery_aim and w.battery_aim.goal.name for w in loaded.workloads] == [
        "latency",
        "slowdown",
        "throughput",
        "power",
        None,
    ]
    assert loaded.workloads[0].battery_aim.source.target_s == 0.1
