"""The controller: from a server's measured load to the share of its stated capacity that may be booked.

A reading is the users' doing plus an unknown rest, such as an idle load or a neighbour. Taking all of it for the
users' makes each step too small rather than too large, so the share closes in on the right one from one side.

It cuts fast and raises slowly. A reading can be several beats old, so those just after a change are passed over, and
a booking that has just risen or fallen is taken at whichever value gives the smaller step.

Two services on one machine see the same load, and cuts in proportion would keep a small one small for ever. So a small
share also *probes*: it takes a fixed step more even at the target. The cut that follows costs the larger service most,
which evens them out, as in TCP. If a probe gains nothing, the next comes much later.
"""

from itertools import pairwise
from math import sqrt
from statistics import fmean, median

# Loads.
_FAR = 0.07  # so far above the target needs no long look
_NEAR = 0.01  # so far above it is as good as on it
_MOVED = 0.035  # the least difference between two readings that counts as one
_STUCK = (0.98, 1.02)  # a busy share cannot pass 1, so such readings do not say how much too much the load is
_WELL_UNDER = 0.835  # times the target
# Numbers of readings.
_LAG = 6  # the most by which one is taken to be late
_FEW, _MANY = 6, 24  # the least and the most to take a mean of
_LONGEST_PATIENCE = 48
# Shares and bookings.
_LEAST_SHARE, _AS_GOOD_AS_ALL = 0.05, 0.99
_STUCK_CUT = 0.7  # times what is booked
_LEAST_RAISE, _MOST_RAISE = 1.06, 2.0  # times the share; a smaller gain is not worth the changes
_PROBE, _SMALL = 0.05, 0.35  # the step, and the share up to which it is taken
_LIGHT = 0.1  # a booking that cannot be the cause of a high load


class UsableShare:
    """One server's share, with its last readings."""

    __slots__ = ("_before", "_booked", "_loads", "_patience", "_since", "value")

    def __init__(self, value: float = 1.0) -> None:
        self.value = self._before = value  # now, and before the last change
        self._loads: list[float] = []
        self._booked: list[float] = []  # at each of those readings, and a few before them
        self._since = _LAG if value == 1 else 0  # readings since the last change
        self._patience = _FEW  # readings before a raise; it doubles whenever one has had to be taken back

    def hear(self, load: float, booked: float, target: float) -> None:
        """Take a reading. `booked` is the share of the stated capacity that the server's users now take."""
        self._loads.append(load)
        self._booked.append(booked)
        del self._loads[:-_MANY], self._booked[: -_MANY - _LAG]
        self._since += 1
        if load > target and not self._cut_is_pending() and (overload := self._overload(target)):
            self._cut(*overload, target)
        elif self.value < 1 and self._since >= _LAG + self._patience:
            self._raise(target)
        elif self.value == 1 and self._since > _LONGEST_PATIENCE:
            self._patience = _FEW

    def demand_factor(self, target: float) -> float | None:
        """Return how many times more load a booking causes than it should, or None if too little is booked to tell."""
        count = self._settled
        if not self._booked or (booked := fmean(self._booked[-max(count, 1) :])) < self.value / 2:
            return None
        # With its whole share it carries its users, and an idle load may be all that is wrong.
        return 1 / self.value if self.value == 1 or count < _FEW else fmean(self._loads[-count:]) / booked / target

    @property
    def _settled(self) -> int:
        """How many of the last readings show the last change."""
        return min(self._since - _LAG, len(self._loads))

    @property
    def _stuck(self) -> bool:
        return all(_STUCK[0] <= load <= _STUCK[1] for load in self._loads[-2:])

    @property
    def _unmoved(self) -> bool:
        """Whether the last change was a cut, and the reading is as it was then."""
        loads, since = self._loads, self._since
        return self.value < self._before and since < len(loads) and abs(loads[-1] - loads[-1 - since]) < _MOVED

    def _cut_is_pending(self) -> bool:
        """Whether the last cut has yet to show in two readings, or is still showing, as in a moving average."""
        if self.value >= self._before:
            return False
        if self._settled < 2 or self._stuck:
            return self._settled < 2
        return (self._unmoved and self._since <= 2 * _LAG) or self._loads[-1] < self._loads[-_LAG] - _MOVED

    def _overload(self, target: float) -> tuple[float, float] | None:
        """Return a load that is surely above the target, and the booking that goes with it."""
        loads, count = self._loads, self._settled
        if len(loads) >= 2 and (least := min(loads[-2:])) > min(target + _FAR, _STUCK[0]):
            noise = median(abs(a - b) for a, b in pairwise(loads[:-2])) if len(loads) > _FEW + 1 else 0
            if least > target + 2 * noise or self._stuck:
                return least, max(self._booked[-2 - _LAG :])
        if count >= _FEW:
            mean, spread = _mean_and_spread(loads[-count:])
            if mean - 3 * spread / sqrt(count) > target + _NEAR:  # three standard errors, as it looks at every beat
                return mean, fmean(self._booked[-count:])
        return None

    def _cut(self, load: float, booked: float, target: float) -> None:
        # If the machine was busy before these users came, they are not to blame, and keep their claim to more.
        recent = zip(self._loads, self._booked[-len(self._loads) :], strict=True)
        latecomer = any(own < _LIGHT and seen > _WELL_UNDER * target for seen, own in recent)
        basis = self.value if latecomer else min(booked, self.value)
        saturated = self._stuck or (self._unmoved and load > target + _FAR)  # some meters stick a little under 1
        share = max(basis * min(target / load, _STUCK_CUT if saturated else 1), _LEAST_SHARE)
        probe_paid = self._before < _SMALL and share >= self._before * _LEAST_RAISE
        if self.value > self._before and self._since <= _LAG + _MANY and not probe_paid:
            self._patience = min(2 * self._patience, _LONGEST_PATIENCE)
        self._change(share)

    def _raise(self, target: float) -> None:
        count, undone_before = self._settled, self._patience > _FEW
        if not undone_before and max(self._loads[-_FEW:]) < _WELL_UNDER * target:
            count = _FEW  # the trouble is over, and earlier readings would only hold it back
        mean, spread = _mean_and_spread(self._loads[-count:])
        # A load that comes and goes undoes raises. Then its peaks count, and not just its mean.
        load = mean + (spread if undone_before else spread / sqrt(count))
        booked = min(fmean(self._booked[-count:]), fmean(self._booked[-count - _LAG :][:count]))
        share = min(booked * target / load if load else 1, _MOST_RAISE * self.value)
        if load < _WELL_UNDER * target:  # a server with few users can show nothing until it is given more
            share = max(share, self.value + (target - load) / 2)
        elif mean <= target + _NEAR and (not undone_before or self._since >= 4 * self._patience):
            # A larger share probes too if it is not used, or has had a little headroom for long.
            free = booked < self.value / 2 or (load < target - _MOVED and self._since >= 2 * _LONGEST_PATIENCE)
            share = max(share, min(self.value + _PROBE, 1 if free else _SMALL))
        if share >= min(self.value * _LEAST_RAISE, self.value + _PROBE, _AS_GOOD_AS_ALL):
            if self.value > self._before:  # the last raise has stood
                self._patience = max(self._patience // 2, _FEW)
            self._change(share if share < _AS_GOOD_AS_ALL else 1.0)

    def _change(self, share: float) -> None:
        if (share := round(share, 3)) != self.value:
            self._before, self.value, self._since = self.value, share, 0


def _mean_and_spread(loads: list[float]) -> tuple[float, float]:
    """Return their mean and standard deviation. The standard library's exact one is far slower."""
    mean = fmean(loads)
    return mean, sqrt(sum((load - mean) ** 2 for load in loads) / (len(loads) - 1))
