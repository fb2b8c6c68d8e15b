import json
from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd import ConfigError, load_config
from dvfsd.config import GOAL_KEYS
from harness import REPOSITORY, THROUGHPUT, config


def test_an_empty_file_means_demand_everywhere(tmp_path):
    (workload,) = config(tmp_path).effective_workloads
    assert (workload.aim.goal.name, workload.cpus) == ("demand", None)


@pytest.mark.parametrize("goal", GOAL_KEYS)
def test_each_goal_has_a_valid_example(goal):
    assert load_config(REPOSITORY / f"configs/{goal}.toml").effective_workloads[0].aim.goal.name == goal


def test_relative_paths_start_at_the_file(tmp_path):
    assert config(tmp_path, THROUGHPUT).workloads[0].aim.source.location == str(tmp_path / "app.prom")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_case_spacing_and_encoding_do_not_matter(tmp_path, encoding):
    plain = config(tmp_path, '[[workload]]\ngoal = "slowdown"\ntarget = "5%"\nmax_frequency = "2.4GHz"\n')
    text = '[[Workload]]\r\nGOAL = "Slowdown"\r\nTarget = "5 %"\r\nMax_Frequency = "2,4 ghz"\r\n'
    (tmp_path / "dvfsd.toml").write_bytes(text.encode(encoding))
    assert load_config(tmp_path / "dvfsd.toml") == plain


def test_the_battery_aim_inherits_what_it_does_not_say(tmp_path):
    (same,) = config(tmp_path, f"{THROUGHPUT}[workload.on_battery]\ntarget = 24").workloads
    assert same.battery_aim == replace(same.aim, goal=replace(same.aim.goal, target=24))
    (other,) = config(tmp_path, f'{THROUGHPUT}on_battery = {{ goal = "power", target = "9W" }}').workloads
    assert (other.battery_aim.goal.target, other.battery_aim.source) == (9, None)


def test_all_mistakes_come_at_once_with_file_key_and_remedy(tmp_path):
    with pytest.raises(ConfigError) as refusal:
        config(
            tmp_path,
            'intervall = "1s"\n[[workload]]\ngoal = "latancy"\n[[workload]]\ngoal = "power"\ntarget = 150',
        )
    assert [problem.removeprefix(f"{tmp_path}/dvfsd.toml: ") for problem in refusal.value.problems] == [
        "[[workload]] 1: goal: 'latancy' is not known; did you mean 'latency'?",
        '[[workload]] 2: target: 150 has no unit; write it like "150W"',
        "intervall: is not a key here; did you mean 'interval'?",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("interval = 100ms", "not valid TOML.*line 1"),
        ("[workload]", r"write \[\[workload\]\]"),
        ("[[workload]]\ntarget = 3", "takes none"),
        ('[[workload]]\ngoal = "throughput"\ntarget = 3', "source: is missing"),
        (THROUGHPUT * 2, "already in use"),
        (THROUGHPUT.replace("app.prom", "ftp://127.0.0.1/x"), "scheme 'ftp'"),
        (THROUGHPUT.replace("app.prom", "localhost:8000/metrics"), "looks like an address"),
        (THROUGHPUT.replace("app.prom", "net:eth0"), "must name a net counter"),
        (THROUGHPUT.replace("items_total", "a{b}"), "not a selector"),
        (THROUGHPUT.replace('"app"', r'"a\nb"'), "control characters"),
        (f'{THROUGHPUT}cpus = "0"\nunit = "a.service"', "cannot go with cpus"),
        ('[[workload]]\nunit = "../x.service"', "not a service"),
        ('[[workload]]\nmin_frequency = "3GHz"\nmax_frequency = "2GHz"', "above max_frequency"),
        ('[[power]]\ntable = "absent.csv"', "absent.csv: cannot read"),
        ('[metrics]\nlisten = "9787"', "not an address"),
        ("#" * 2**21, "larger than the limit of 1 MiB"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_is_named(tmp_path, text, cause):
    with pytest.raises(ConfigError, match=cause):
        config(tmp_path, text)


KEYS = st.sampled_from(
    [
        "name",
        "cpus",
        "unit",
        "goal",
        "target",
        "quantile",
        "source",
        "metric",
        "poll",
        "max_frequency",
        "on_battery",
    ]
)
WORDS = st.sampled_from([*GOAL_KEYS, "5%", "1s", "0-3", "http://[", "perf:x", "disk:", "a{b=~'('}", "", "\0"])


@given(
    st.dictionaries(KEYS, WORDS | st.text(max_size=5) | st.integers() | st.booleans() | st.lists(st.integers()))
)
def test_any_values_give_a_configuration_or_a_config_error(tmp_path, keys):
    lines = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    with suppress(ConfigError):
        assert config(tmp_path, f"[[workload]]\n{lines}").workloads[0].aim.goal.name in GOAL_KEYS


@pytest.mark.parametrize("space", ["\xa0", "\u202f", "\u200b "])
def test_spaces_from_a_web_page_are_spaces(tmp_path, space):
    text = f'[[workload]]\nname{space}= "my{space}app{space}"\ngoal = "{space}power"\ntarget = "15{space}W"'
    (workload,) = config(tmp_path, text).workloads
    assert (workload.name, workload.aim.goal.target) == ("my app", 15)


@pytest.mark.parametrize(
    ("text", "home"),
    [
        ('[[workload]]\nholdback = "2%"', "at the top of the file"),
        ('[metrics]\ninterval = "1s"', "at the top of the file"),
        ('[[workload]]\n[workload.on_battery]\nunit = "a.service"', "directly below [[workload]]"),
        ('listen = "off"', "directly below [metrics]"),
    ],
)
def test_a_key_under_the_wrong_heading_is_told_where_it_belongs(tmp_path, text, home):
    (path := tmp_path / "dvfsd.toml").write_text(text)
    with pytest.raises(ConfigError) as error:
        load_config(path)
    assert f"it belongs {home}" in str(error.value)
