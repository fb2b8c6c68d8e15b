"""The units, containers and pods on a host that could be given a goal."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from typing import Literal, NamedTuple

from dvfsd.core.backend import Backend
from dvfsd.core.errors import PresenceError
from dvfsd.core.logs import printable
from dvfsd.core.program import TOTAL, Name, Place
from dvfsd.core.timing import Clock
from dvfsd.linux.programs.runtimes import running_container
from dvfsd.linux.sysfs import Sysfs

# Each costs a little to follow from CPU to CPU, so a host that has more is first looked at for a moment.
MOST_WATCHED, _FIRST_LOOK_S = 64, 2.0
_NAMES = (
    *(Name("unit", pattern) for pattern in ("*.service", "*.scope", "*-pod*.slice")),
    # Where the runtime or the kubelet makes its cgroups without systemd.
    *(Name("cgroup", pattern) for pattern in ("docker/*", "kubepods/pod*", "kubepods/*/pod*")),
)
_POD = re.compile(r"pod([0-9a-f_-]{32,36})(\.slice)?$")
_CONTAINER = re.compile(r"(?:docker[-/]|libpod-)([0-9a-f]{64})(\.scope)?$")
# Logins come and go under new names, and Slurm's jobs state their own goals.
_UNSUITABLE = re.compile(r"init\.scope|dvfsd.*|session-.*|user@.*|run-.*|libpod-conmon-.*|.*slurmstepd\.scope")
# What a Deployment, a DaemonSet or a StatefulSet adds to the names of its pods.
_POD_SUFFIX = re.compile(r"(-[0-9bcdfghj-np-tv-xz]{8,10})?-[0-9bcdfghj-np-tv-xz]{5}$|-\d+$")


class Candidate(NamedTuple):
    kind: Literal["unit", "container", "pod"]
    name: str  # as a configuration or kubectl would give it
    place: Place

    @property
    def family(self) -> str:
        """Its name without a pod's generated suffix, so that replicas are counted as one program."""
        return _POD_SUFFIX.sub("", self.name) if self.kind == "pod" else self.name


def find_candidates(backend: Backend, clock: Clock) -> list[Candidate]:
    """The busiest, if there are too many. `backend` must be open. Raises PresenceError."""
    find = backend.programs.finder()
    found = {place.path: place for name in _NAMES for place in find(name)}
    pods = [place for place in found.values() if _POD.search(place.path)]
    places = [
        place for place in found.values() if _can_be_named(place) and not any(pod.contains(place) for pod in pods)
    ]
    if len(places) > MOST_WATCHED:
        cpu_s = dict(_cpu_times_s(backend, places, clock))
        places = sorted(places, key=lambda place: -cpu_s.get(place, 0.0))[:MOST_WATCHED]
    sysfs = Sysfs(backend.root)
    return [_named(place, sysfs) for place in places]


def _can_be_named(place: Place) -> bool:
    """Whether a configuration could give it a lasting goal."""
    is_known_kind = (
        _POD.search(place.path) or _CONTAINER.search(place.path) or place.label.endswith((".service", ".scope"))
    )
    return bool(is_known_kind) and not (_UNSUITABLE.fullmatch(place.label) or Name("cgroup", place.path).is_glob)


def _cpu_times_s(backend: Backend, places: list[Place], clock: Clock) -> Iterator[tuple[Place, float]]:
    with ExitStack() as stack:
        watches = {}
        for place in places:
            with suppress(PresenceError):
                watches[place] = stack.enter_context(closing(backend.programs.watch(place, TOTAL)))
                watches[place].read(clock.now())
        clock.sleep_until(clock.now() + _FIRST_LOOK_S)
        for place, watch in watches.items():
            with suppress(PresenceError):
                yield place, watch.read(clock.now()).unplaced_s


def _named(place: Place, sysfs: Sysfs) -> Candidate:
    if pod := _POD.search(place.path):
        # The kubelet keeps each pod's logs in NAMESPACE_NAME_UID, which spares a question to the API server.
        uid = pod[1].replace("_", "-")
        folder = next((name for name in sysfs.names("var/log/pods") if name.endswith(f"_{uid}")), "")
        return Candidate("pod", printable("/".join(folder.split("_")[:2])) or uid, place)
    if container := _CONTAINER.search(place.path):
        name = container[1][:12]
        with suppress(PresenceError):
            known = running_container(sysfs, name)
            name = known.name if known and known.name else name
        return Candidate("container", printable(name), place)
    return Candidate("unit", printable(place.label), place)
