"""Two controllers from the literature. Both are given exact tables, which dvfsd never gets."""

from collections import deque

import numpy as np

from dvfsd_sim.plant import Plant
from dvfsd_sim.settings import lower_hull, true_settings


class Poet:
    """Imes et al., RTAS 2015, with the library's constants: a scalar Kalman filter and a deadbeat controller."""

    period_s = 0.004
    _WINDOW_ITEMS, _Q, _R = 20, 1e-5, 0.01

    def __init__(self, plant: Plant, target: float) -> None:
        self._settings, self._target = true_settings(plant), target
        self._speedups = [speed / self._settings.speeds[0] for speed in self._settings.speeds]
        self._hull = lower_hull(self._speedups, self._settings.watts)
        self._base, self._P, self._speedup = 0.2, 1.0, self._speedups[-1]
        self._slow = self._fast = len(self._speedups) - 1
        self._slow_items, self._since, self._first_item = 0, 0.0, 0.0

    def __call__(self, plant: Plant) -> list[int]:
        items = plant.app.done - self._first_item
        if items >= self._WINDOW_ITEMS:
            self._plan(items / (plant.now - self._since))
            items, self._since, self._first_item = 0, plant.now, plant.app.done
        return self._settings.levels[self._slow if items < self._slow_items else self._fast]

    def _plan(self, rate: float) -> None:
        h, P, s = self._speedup, self._P + self._Q, self._speedups
        K = P * h / (h * h * P + self._R)
        self._base, self._P = self._base + K * (rate - h * self._base), (1 - K * h) * P
        self._speedup = wanted = min(max(h + (self._target - rate) / self._base, 1.0), max(s))
        self._fast = next(k for k in self._hull if s[k] >= wanted)
        self._slow = self._hull[max(self._hull.index(self._fast) - 1, 0)]
        low, high = s[self._slow], s[self._fast]
        self._slow_items = (
            int(self._WINDOW_ITEMS * low * (high - wanted) / (wanted * (high - low))) if high > low else 0
        )


class Pegasus:
    """Lo et al., ISCA 2014: a power limit stepped by how the latest latency compares with the target.

    The limit is met as RAPL would meet it, by the fastest setting that fits at the present utilisation.
    """

    period_s = 0.02
    _DECISION_S, _AVERAGE_S, _HOLD_S = 1.0, 30, 300.0

    def __init__(self, plant: Plant, target_s: float, quantile: float) -> None:
        self._settings, self._target_s, self._quantile = true_settings(plant), target_s, quantile
        self._idle_watts = sum(domain.idle_watts[0] * len(domain.cpus) for domain in plant.domains)
        self._limit_watts = self._settings.watts[-1]
        self._recent: deque[float] = deque(maxlen=self._AVERAGE_S)
        self._seen, self._decide_at, self._busy_s, self._utilisation = 0, self._DECISION_S, 0.0, 1.0

    def __call__(self, plant: Plant) -> list[int]:
        busy_s, self._busy_s = sum(plant.busy_s) - self._busy_s, sum(plant.busy_s)
        self._utilisation += 0.5 * (busy_s / len(plant.busy_s) / self.period_s - self._utilisation)
        if plant.now >= self._decide_at:
            latencies_s = (plant.app.latencies_s or [])[self._seen :]
            self._seen, self._decide_at = self._seen + len(latencies_s), plant.now + self._DECISION_S
            if latencies_s:
                self._decide(float(np.quantile(latencies_s, self._quantile)) / self._target_s)
        fits = (
            self._idle_watts + (w - self._idle_watts) * self._utilisation <= self._limit_watts
            for w in self._settings.watts
        )
        return self._settings.levels[max(sum(fits) - 1, 0)]

    def _decide(self, latest: float) -> None:
        self._recent.append(latest)
        over_on_average, most_watts = sum(self._recent) > len(self._recent), self._settings.watts[-1]
        self._decide_at += self._HOLD_S * over_on_average
        if over_on_average or latest > 1.35:
            self._limit_watts = most_watts
        else:
            factor = 1.07 if latest > 1 else 1.0 if latest >= 0.85 else 0.99 if latest >= 0.6 else 0.97
            self._limit_watts = min(self._limit_watts * factor, most_watts)
