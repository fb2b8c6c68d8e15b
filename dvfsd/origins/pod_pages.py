"""The daemon's end of the helper that reads pods' pages."""

from collections.abc import Iterable
from itertools import count
from typing import NamedTuple

from dvfsd.core.readings import SourceSpec
from dvfsd.origins.helper import Helper
from dvfsd.sources.inbox import Inbox

_SENT = ("location", "metric", "histogram", "target_s", "quantile", "unit_s")


class Wanted(NamedTuple):
    namespace: str
    spec: SourceSpec
    inbox: Inbox  # where its readings go


class PodPages:
    """The helper runs only once a page is wanted."""

    def __init__(self) -> None:
        self._helper, self._starts = Helper("dvfsd.origins.page_helper"), 0
        self._wanted: dict[int, Wanted] = {}  # by a number that is never used again, so no old reading fits
        self._numbers = count()

    def want(self, pages: Iterable[Wanted]) -> None:
        """These and no others."""
        before, numbers = self._wanted, {page: number for number, page in self._wanted.items()}
        self._wanted = {numbers[page] if page in numbers else next(self._numbers): page for page in pages}
        for number in before.keys() ^ self._wanted.keys():
            self._request(number)

    def deliver(self, now: float) -> None:
        helper = self._helper
        if not (self._wanted or helper.starts):
            return
        fault, messages = helper.fault, helper.receive(now)
        if helper.starts != self._starts:
            self._starts = helper.starts
            for number in self._wanted:
                self._request(number)
        if helper.fault != fault and helper.fault:
            for wanted in self._wanted.values():
                wanted.inbox.fail(helper.fault)
        for message in messages:
            if page := self._wanted.get(message["number"]):
                page.inbox.deliver(message, message.get("taken_at", now), histogram=page.spec.histogram)

    def close(self) -> None:
        self._helper.close()

    def _request(self, number: int) -> None:
        wanted = self._wanted.get(number)
        page = wanted and {
            "namespace": wanted.namespace,
            "spec": {key: getattr(wanted.spec, key) for key in _SENT},
        }
        self._helper.send({"number": number, "page": page})
