"""The spans over which things are remembered, and a mean that forgets over one."""

# A load swings, and a program changes phase, within seconds. What follows either is averaged over this long.
RECENT_S = 10.0
# Noise levels need some hundreds of steps to measure, and a budget is evened out well within its promise.
MINUTE_S = 60.0
# A service's curves change only with its code or its data. One that is not visited is in doubt again after this.
LASTING_S = 600.0
# A budget of late requests, or of lost time, is kept over about this long.
PROMISE_S = 300.0
# Work that need not happen at every step waits for a review, which comes this often.
REVIEW_S = 1.0


class Average:
    """A mean that fades over `memory_s`, of an amount for each unit of weight."""

    def __init__(self, memory_s: float) -> None:
        self.memory_s, self.amount, self.weight = memory_s, 0.0, 0.0

    def add(self, seconds: float, amount: float, weight: float) -> None:
        keep = self.memory_s / (self.memory_s + seconds)
        self.amount, self.weight = keep * self.amount + amount, keep * self.weight + weight

    @property
    def mean(self) -> float:
        return self.amount / self.weight if self.weight > 1e-12 else 0.0


def relaxed_s(interval_s: float) -> float:
    """How often something steady is looked at: at every third interval, but at least twice a second."""
    return max(interval_s, min(3 * interval_s, REVIEW_S / 2))
