"""An instant query to Prometheus, whose one number is a rate of work or a latency quantile."""

import json
import math
import re
from urllib.parse import urlencode, urlsplit

from dvfsd.core.errors import SourceError
from dvfsd.core.readings import Reading, SourceSpec
from dvfsd.core.units import DURATION_S
from dvfsd.sources.credentials import authorization
from dvfsd.sources.fetch import fetch, scrubbed
from dvfsd.sources.meaning import NOMINAL_RATE_PER_S
from dvfsd.sources.poller import TIMEOUT_S, Poller
from dvfsd.sources.time_units import REMEDY, SECONDS, unit_name

_PATH, _MOST_BYTES = "/api/v1/query", 2**20
_RANGE_S = {"ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
# A recording rule does not show its range.
_USUAL_DELAY_S = 60.0
# Samples are scraped a few times in each range, so the newest is about this share of it old.
_STALE_SHARE = 0.125
_POLLS_IN_A_DELAY = 10
_QUANTILE = re.compile(r"histogram_quantile\s*\(\s*([\d.]+)\s*,")


class QuerySource:
    """A rate is taken once in each delay, so that each reading is about one stretch of time and no other."""

    def __init__(self, spec: SourceSpec) -> None:
        assert spec.query
        self._spec, self._bare = spec, re.sub(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]*`""", "", spec.query)
        self._delay_s = spec.delay_s or _longest_range_s(self._bare) or _USUAL_DELAY_S
        self._poller = Poller(self._ask, max(spec.poll_s, self._delay_s / _POLLS_IN_A_DELAY), beside=True)
        self._taken_at = self._value = self._answer = self._changed_at = math.nan
        self.kind = ""

    def lifetime(self) -> Reading | None:
        return self._reading(self._delay_s) if self.kind else None

    def poll(self, now: float) -> Reading | None:
        if not (polled := self._poller.poll(now)):
            return None
        self._value, age_s = polled
        seconds = now - age_s - self._taken_at
        if 0 < seconds < self._delay_s and not self._spec.histogram:
            return Reading(lag_s=self._delay_s)
        self._taken_at = now - age_s
        if not seconds > 0:
            return Reading(restarted=True, lag_s=self._delay_s)
        return self._reading(seconds)._replace(age_s=age_s + _STALE_SHARE * self._delay_s)

    def close(self) -> None:
        """Nothing is held between polls."""

    def _reading(self, seconds: float) -> Reading:
        # With no requests in its range, a quantile is NaN.
        if math.isnan(self._value):
            return Reading(lag_s=self._delay_s)
        if self._spec.histogram:
            return Reading(NOMINAL_RATE_PER_S * seconds, quantile_s=self._value, lag_s=self._delay_s)
        return Reading(self._value * seconds, lag_s=self._delay_s)

    def _ask(self, now: float) -> float:
        scale = self._unit_s() if self._spec.histogram else self._check_rate()
        value = scale * (answer := self._answer_to(self._spec.query or ""))
        if 0 < value <= self._spec.target_s and self._is_last_bound(answer, now):
            raise SourceError(
                f"the answer, {DURATION_S.show(value)}, seems to be the histogram's last bound, which is all that "
                "histogram_quantile gives when the truth lies beyond it; add a bucket above the target"
            )
        self.kind = f"query for a quantile in {unit_name(scale)}" if self._spec.histogram else "query for a rate"
        return value

    def _answer_to(self, query: str) -> float:
        url, body = urlsplit(self._spec.location), b""
        path, parameters = url.path.rstrip("/").removesuffix(_PATH) + _PATH, urlencode({"query": query})
        url = url._replace(path=path, query="&".join(filter(None, [url.query, parameters])))
        for chunk in fetch(url.geturl(), self._spec.access, TIMEOUT_S, explains=(400, 422, 503)):
            if len(body := body + chunk) > _MOST_BYTES:
                raise SourceError("the answer is larger than 1 MiB; wrap the query in sum() or max()")
        return parse_answer(body, authorization(self._spec.access).secrets)

    def _is_last_bound(self, answer: float, now: float) -> bool:
        """Within a bucket the answer rises with the quantile, and beyond the last it does not."""
        quantile = self._spec.quantile
        higher, count = _QUANTILE.subn(f"histogram_quantile({(1 + quantile) / 2},", self._spec.query or "")
        if count:
            return self._answer_to(higher) == answer
        # A recording rule cannot be asked. A bound is a round number that never changes, and no share of one.
        if answer != self._answer:
            self._answer, self._changed_at = answer, now
        stuck = now - self._changed_at > 2 * self._delay_s and not re.search(r"\bquantile\s*=", self._bare)
        return stuck and _is_round(answer) and not _is_round(answer / quantile)

    def _check_rate(self) -> float:
        counter = re.search(r"(?<![\w:])\w+_(total|count|bucket)\b(?!:)", self._bare)
        if counter and not re.search(r"\b(i?rate|deriv)\s*\(|/", self._bare):
            raise SourceError(f"the query gives a count and not a rate; write it like sum(rate({counter[0]}[1m]))")
        return 1.0

    def _unit_s(self) -> float:
        asked = _QUANTILE.search(self._bare)
        if asked and asked[1].rstrip("0").lstrip("0") != str(self._spec.quantile).lstrip("0"):
            raise SourceError(f"the query asks for the quantile {asked[1]}; set `quantile` to the same")
        units = {
            SECONDS[word] for word in re.findall(r"(?<=[_.:])[a-z]+(?![a-z\d])", self._bare) if word in SECONDS
        }
        rescaled = re.search(r"[*/]\s*[\d.]|[\d.]\s*\*", self._bare)
        if not self._spec.unit_s and (len(units) != 1 or rescaled or units == {60.0}):
            raise SourceError(f"the query does not show the unit of its answer; {REMEDY}")
        return self._spec.unit_s or units.pop()


def parse_answer(body: bytes, secrets: list[str]) -> float:
    try:
        answer = json.loads(body)
        if answer["status"] != "success":
            raise SourceError(f"Prometheus refuses the query: {scrubbed(str(answer['error']), secrets)[:200]}")
        kind, result = answer["data"]["resultType"], answer["data"]["result"]
        if kind not in ("vector", "scalar"):
            raise SourceError("the query gives a range or text, and not one number; wrap it in sum(rate(…))")
        if kind == "vector" and len(result) != 1:
            remedy = "wrap it in sum() or max()" if result else "try it in Prometheus's own page"
            raise SourceError(f"the query gives {len(result)} series, and not one; {remedy}")
        if kind == "vector" and "histogram" in result[0]:
            raise SourceError("the query gives a native histogram; wrap it in histogram_quantile()")
        value = float((result[0]["value"] if kind == "vector" else result)[1])
    except (ValueError, LookupError, TypeError, RecursionError, OverflowError):
        raise SourceError(
            "the reply is not from Prometheus's query API; give its base URL as the source"
        ) from None
    if value < 0 or value > 1e30:
        raise SourceError(f"the query gives {value:g}, which is neither a rate nor a latency")
    return value


def _is_round(number: float) -> bool:
    return math.isclose(float(f"{number:.3g}"), number)


def _longest_range_s(query: str) -> float:
    spans = (re.findall(r"(\d+)(ms|[smhdw])", span) for span in re.findall(r"\[([^\]:]*)", query))
    return float(max((sum(int(count) * _RANGE_S[unit] for count, unit in span) for span in spans), default=0))
