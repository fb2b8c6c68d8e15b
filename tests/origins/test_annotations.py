"""What a pod's owner can state, and where its page may be."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvfsd.config import Tenancy
from dvfsd.core.errors import ConfigError
from dvfsd.origins.annotations import pod_goal
from dvfsd.origins.events import BURST, REFILL_S, REPEAT_S, Events, Notice
from dvfsd.origins.kube_helper import summary
from dvfsd.sources.inbox import Inbox

RULES = Tenancy(("demand", "slowdown", "throughput", "latency"), 64)
PAGE = {"goal": "latency", "target": "50ms", "metric": "request_seconds", "port": "8000"}


def pod(annotations, *, ip="10.1.2.3", namespace="shop", more=None, **spec):
    given = {f"dvfsd/{key}": value for key, value in annotations.items()} | (more or {})
    containers = [{"ports": [{"name": "web", "containerPort": 8080}]}]
    return summary(
        {
            "metadata": {"uid": "1-2", "namespace": namespace, "name": "web", "annotations": given},
            "spec": {"containers": containers, **spec},
            "status": {"podIP": ip, "hostIP": "10.0.0.7", "hostIPs": [{"ip": "fd00::7"}]},
        }
    )


def goal_of(*arguments, **options):
    return pod_goal(pod(*arguments, **options), RULES, Inbox(), allows_loopback=False)


def test_two_annotations_give_a_goal_and_the_cluster_its_priority():
    workload, page = goal_of({"goal": "slowdown", "target": "5%"}, priority=1000)
    assert (workload.name, workload.aim.goal.target, workload.priority, page) == ("pod/shop/web", 0.05, 1000, None)


@pytest.mark.parametrize(
    ("more", "ip", "url"),
    [
        ({}, "10.1.2.3", "http://10.1.2.3:8000/metrics"),
        (
            {"port": "web", "path": "/stats?format=prometheus"},
            "fd00::9",
            "http://[fd00::9]:8080/stats?format=prometheus",
        ),
        ({"path": "//elsewhere/x"}, "10.1.2.3", "http://10.1.2.3:8000//elsewhere/x"),
    ],
)
def test_a_page_is_at_the_pods_own_address(more, ip, url):
    page = goal_of(PAGE | more, ip=ip).page
    assert (page.location, page.target_s, page.histogram) == (url, 0.05, True)


@pytest.mark.parametrize(
    "ip", ["127.0.0.1", "::1", "169.254.0.9", "::ffff:10.0.0.7", "0.0.0.0", "fd00::7", "a.example"]
)
def test_no_other_kind_of_address_is_taken_for_a_pods(ip):
    with pytest.raises(ConfigError, match="address"):
        goal_of(PAGE, ip=ip)


def test_a_pod_on_the_hosts_network_has_no_page_but_may_have_a_goal():
    with pytest.raises(ConfigError, match="host's network"):
        goal_of(PAGE, hostNetwork=True)
    assert goal_of({"goal": "demand"}, hostNetwork=True).page is None


@pytest.mark.parametrize(
    ("annotations", "mistake"),
    [
        ({"goal": "power", "target": "9W"}, "not allowed here"),
        *((PAGE | {key: "1"}, "is not known") for key in ("priority", "source", "max_frequency", "query", "cpus")),
        ({"gaol": "demand"}, "did you mean 'goal'"),
        ({"target": "5%"}, "dvfsd/goal is missing"),
        ({"goal": "slowdown", "target": "5"}, "has no unit"),
        ({"goal": "latency", "target": "50ms"}, "name its metric"),
        ({"goal": "demand", "metric": "x"}, "reads no metric"),
        (PAGE | {"metric": 'x{a=~"(a+)+b"}'}, "only with = and !="),
        (PAGE | {"metric": "x" * 9999}, "longer than 256"),
        (PAGE | {"port": "80@elsewhere"}, "must be a number"),
        (PAGE | {"path": "@elsewhere/"}, "must be a path"),
        (PAGE | {"path": "/ HTTP/1.1\r\nHost: x"}, "must be a path"),
    ],
)
def test_a_pod_states_a_goal_and_nothing_else(annotations, mistake):
    with pytest.raises(ConfigError, match=mistake):
        goal_of(annotations)


@given(st.dictionaries(st.sampled_from([*PAGE, "path", "quantile", "metric-unit"]), st.text(max_size=12)))
def test_no_text_moves_a_page_off_the_pod(changes):
    try:
        page = goal_of(PAGE | changes).page
    except ConfigError as error:
        assert str(error)
    else:
        assert page.location.startswith("http://10.1.2.3:") and "@" not in page.location


def test_a_pod_cannot_pose_as_a_static_one_to_name_anothers_cgroup():
    mirror = {"kubernetes.io/config.mirror": "ab" * 16}
    with pytest.raises(ConfigError, match="only in kube-system"):
        goal_of({"goal": "demand"}, more=mirror)
    assert goal_of({"goal": "demand"}, more=mirror, namespace="kube-system").workload.program.text == "ab" * 16


def notice(uid, message, namespace="shop"):
    return Notice(
        {"uid": uid, "namespace": namespace, "name": "x", "static_hash": ""}, "Refused", message, message
    )


def test_many_pods_with_one_mistake_do_not_keep_another_from_its_event():
    events, notices = Events(), [notice(f"{k}", "a typo") for k in range(70)]
    told = {event["uid"] for now in range(0, 3000, 5) for event in events.due(notices, now)}
    assert len(told) == 70
    notices.append(notice("other", "something else"))
    assert "other" in [event["uid"] for now in range(3000, 3035, 5) for event in events.due(notices, now)]


@pytest.mark.parametrize("key", ["dvfsd.io/goal", "DVFSD/goal", "dvfsd-goal", "example.com/dvfsd-target"])
def test_a_key_that_was_meant_for_dvfsd_is_refused_and_not_overlooked(key):
    with pytest.raises(ConfigError, match="begins with dvfsd/"):
        pod_goal(pod({}, more={key: "demand"}), RULES, Inbox(), allows_loopback=False)
    assert pod({}, more={"dvfsd.example.com/owner": "ops"}) is None


def test_a_latency_of_50m_is_refused():
    with pytest.raises(ConfigError, match="50ms"):
        pod_goal(pod(PAGE | {"target": "50m"}), RULES, Inbox(), allows_loopback=False)


def test_events_are_few_for_each_pod_and_namespace_and_stay_text():
    def told(uid, now, namespace="shop"):
        return next(iter(events.due([notice(uid, "a\n\x1b" * 999, namespace)], now)), None)

    events = Events()
    assert [now for now in range(4000) if told("one", now)] == [0, REPEAT_S, 2 * REPEAT_S]
    assert sum(bool(told(f"{now}", now)) for now in range(5000, 5300)) == BURST + 300 / REFILL_S - 1
    message = told("other", 5300, "lab")["message"]
    assert message.isprintable() and len(message) == 1000
