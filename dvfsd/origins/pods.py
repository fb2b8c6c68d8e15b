"""The goals of this node's pods."""

import os
import socket
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from dvfsd.config import Tenancy, WorkloadConfig
from dvfsd.core.errors import ConfigError
from dvfsd.core.logs import log
from dvfsd.daemon import Cycle
from dvfsd.goals import State
from dvfsd.origins.annotations import PodGoal, pod_goal
from dvfsd.origins.events import Events, Notice
from dvfsd.origins.helper import Helper, Message
from dvfsd.origins.pod_pages import PodPages, Wanted
from dvfsd.origins.stated import admits, too_many
from dvfsd.sources.inbox import Inbox

_MISSES = (State.MISSED, State.UNREACHABLE, State.ELSEWHERE, State.CAPPED)
_SUBJECT = "Kubernetes"


@dataclass
class _Pod:
    facts: Message
    inbox: Inbox = field(default_factory=Inbox)
    goal: PodGoal | None = None
    mistake: str = ""


def _counted(facts: Message) -> object:
    return facts["annotations"] | {"target": ""}


class Pods:
    def __init__(self, cycle: Cycle, root: Path, rules: Tenancy) -> None:
        self._cycle, self._root, self._problems = cycle, root, cycle.backend.problems
        self._pods: dict[str, _Pod] = {}  # oldest first
        self._pages, self._events, self._fault = PodPages(), Events(), ""
        self._rules, self._helper = rules, self._new_helper(rules)

    def configure(self, rules: Tenancy) -> None:
        if (rules.node, rules.kubeconfig) != (self._rules.node, self._rules.kubeconfig):
            self._helper.close()
            self._helper = self._new_helper(rules)
        self._rules = rules
        for pod in self._pods.values():
            self._read(pod)

    def listen(self, now: float) -> None:
        """At each step."""
        for message in self._helper.receive(now):
            self._take(message, now)
        self._pages.deliver(now)

    def review(self, now: float) -> list[WorkloadConfig]:
        """Once a second."""
        if fault := self._helper.fault or self._fault:
            self._problems.report("source", _SUBJECT, f"{fault}. The pods that are known keep their goals")
        else:
            self._problems.clear("source", _SUBJECT)
        goals, counts, notices = dict[str, PodGoal](), Counter[str](), list[Notice]()
        # Pods that have yet to start get what the running ones leave of their namespace's limit.
        for uid, pod in sorted(self._pods.items(), key=lambda item: not item[1].facts["is_running"]):
            if pod.goal and counts[namespace := pod.facts["namespace"]] < self._rules.most_each:
                counts[namespace] += 1
                goals[uid] = pod.goal
            elif pod.mistake or pod.facts["is_running"]:
                mistake = pod.mistake or too_many(self._rules, "the namespace")
                notices.append(Notice(pod.facts, "DvfsdGoalRefused", f"The pod has no goal: {mistake}", mistake))
        notices += self._follow(goals)
        if not (self._cycle.backend.dry_run or fault):
            for event in self._events.due(notices, now):
                self._helper.send(event)
        # A pod may be heard of before the end of the last one of its name.
        oldest_first = (goals[uid].workload for uid in self._pods if uid in goals)
        return list({workload.name: workload for workload in oldest_first}.values())

    def close(self) -> None:
        self._helper.close()
        self._pages.close()
        self._problems.forget("source", _SUBJECT)

    def _new_helper(self, rules: Tenancy) -> Helper:
        node = rules.node or os.environ.get("NODE_NAME") or socket.gethostname().lower()
        log.info("watching the pods of node %r", node)
        return Helper("dvfsd.origins.kube_helper", str(self._root), node, rules.kubeconfig)

    def _take(self, message: Message, now: float) -> None:
        match message:
            case {"uid": uid, "pod": None}:
                self._pods.pop(uid, None)
            case {"uid": uid, "pod": facts}:
                pod = self._pods.setdefault(uid, _Pod(facts))
                # What was counted for another goal or metric must not reach the new one.
                if _counted(facts) != _counted(pod.facts):
                    pod.inbox = Inbox()
                pod.facts = facts
                self._read(pod)
            case {"listed": uids, "on_node": count}:
                self._fault = ""
                if not count:
                    log.warning(
                        "the API server knows no pod on this node; check its name, or set [kubernetes] node"
                    )
                for uid in self._pods.keys() - set(uids):
                    del self._pods[uid]
            case {"fault": fault}:
                self._fault = fault
            case {"unposted": event, "why": why}:
                self._events.failed(event, now)
                self._problems.report("write", "an Event", why)
                self._problems.forget("write", "an Event")

    def _read(self, pod: _Pod) -> None:
        try:
            if not admits(self._rules, pod.facts["namespace"]):
                raise ConfigError("the administrator has not opened dvfsd to this namespace")
            # Under a root folder there is no network of pods, and their stand-ins are on loopback.
            pod.goal = pod_goal(pod.facts, self._rules, pod.inbox, allows_loopback=self._root != Path("/"))
            pod.mistake = ""
        except ConfigError as error:
            pod.goal, pod.mistake = None, "; ".join(error.problems)

    def _follow(self, goals: dict[str, PodGoal]) -> list[Notice]:
        """Only a pod that is running is asked for its page, since its address may be another's afterwards."""
        workloads, states = self._cycle.workloads, dict(self._cycle.reporter.state_log.lasting)
        running = {workload.config.tenant for workload in workloads.running}
        states |= {waiting.config.name: (waiting.state, waiting.reason) for waiting in workloads.waiting}
        pages, notices = [], []
        for uid, (workload, page) in goals.items():
            pod, (state, reason) = self._pods[uid], states.get(workload.name, (State.STARTING, ""))
            if page and workload.tenant in running:
                pages.append(Wanted(pod.facts["namespace"], page, pod.inbox))
            if state in _MISSES:
                message = f"The goal {workload.aim.goal.name} is missed. {reason}"
                notices.append(Notice(pod.facts, "DvfsdGoalMissed", message, "missed"))
            elif state is State.NO_DATA:
                notices.append(Notice(pod.facts, "DvfsdNoData", reason, "no data"))
        self._pages.want(pages)
        return notices
