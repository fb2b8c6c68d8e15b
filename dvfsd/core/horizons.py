"""The spans over which things are remembered."""

# A load swings, and a program changes phase, within seconds. What follows either is averaged over this long.
RECENT_S = 10.0
# Noise levels need some hundreds of steps to measure, and a budget is evened out well within its promise.
MINUTE_S = 60.0
# A service's curves change only with its code or its data. One that is not visited is in doubt again after this.
LASTING_S = 600.0
# A budget of late requests, or of lost time, is kept over about this long.
PROMISE_S = LASTING_S / 2
