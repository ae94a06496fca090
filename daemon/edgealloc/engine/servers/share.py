"""The controller: from a server's measured load to the share of its stated capacity that may be booked.

A reading is the users' doing plus an unknown rest, such as an idle load or a neighbour. Taking all of it for the
users' makes each step too small rather than too large, so the share closes in on the right one from one side.

It cuts fast and raises slowly. A reading can be several beats old, so those just after a change are passed over, and
a booking that has just risen or fallen is taken at whichever value gives the smaller step.
"""

from itertools import pairwise
from math import sqrt
from statistics import fmean, median

LEAST_SHARE = 0.05  # so that a large server keeps a few users, by whom it can show that it is well again

# Loads.
_FAR = 0.07  # from the target; further than this needs no long look
_NEAR = 0.01  # above the target, which is as good as on it
_STUCK = 0.98  # and as far above 1
_WELL_UNDER = 0.835  # times the target
# Numbers of readings.
_LAG = 6  # the most by which one is taken to be late
_FEW, _MANY = 6, 24  # the least and the most to take a mean of
_LONGEST_PATIENCE = 48
# Shares.
_STUCK_CUT = 0.7  # of what is booked
_LEAST_RAISE = 1.06  # times the share; a smaller gain is not worth the changes
_GROWTH = 0.05  # of a booking, which shows that users are still coming
_FAIR = 0.5  # for each of two services on one machine


class UsableShare:
    """One server's share, with the readings since it last changed."""

    __slots__ = ("_booked", "_cut_at", "_loads", "_patience", "_raised", "_since", "value")

    def __init__(self, value: float = 1.0) -> None:
        self.value = value
        self._loads: list[float] = []
        self._booked: list[float] = []  # at each of those readings
        self._since = _LAG if value == 1 else 0  # readings since the last change
        self._cut_at: float | None = None  # the booking at the last cut, until the load is down to the target
        self._raised = False  # the last change was a raise
        self._patience = _FEW  # readings before a raise; it doubles whenever one has had to be taken back

    def hear(self, load: float, booked: float, target: float) -> None:
        """Take a reading. `booked` is the share of the stated capacity that the server's users now take."""
        self._loads.append(load)
        self._booked.append(booked)
        del self._loads[:-_MANY], self._booked[: -_MANY - _LAG]
        self._since += 1
        if load <= target:
            self._cut_at = None
        if self.value == 1 and self._since > _LONGEST_PATIENCE:
            self._patience = _FEW
        if self._since <= _LAG and not self._raised:
            return
        if load > target and (overload := self._overload(target)):
            self._cut(*overload, target)
        elif self.value < 1 and self._since >= _LAG + self._patience:
            self._raise(target)

    def overstrain(self, target: float) -> float | None:
        """Return how many times more load a booking causes than it should, or None if too little is known."""
        count = self._settled()
        if not self._booked or (booked := fmean(self._booked[-max(count, 1) :])) < _FAIR * self.value:
            return None
        # With its whole share it carries its users, and an idle load may be all that is wrong.
        return 1 / self.value if self.value == 1 or count < _FEW else fmean(self._loads[-count:]) / booked / target

    def _settled(self) -> int:
        """Return how many of the last readings show the last change."""
        return min(self._since - _LAG, len(self._loads))

    def _overload(self, target: float) -> tuple[float, float] | None:
        """Return a load that is surely above the target, and the booking that goes with it."""
        loads, count = self._loads, self._settled()
        if self._is_taking_effect():
            return None
        if len(loads) >= 2 and (count >= 2 or self._raised) and (least := min(loads[-2:])) > min(target + _FAR, _STUCK):
            earlier = loads[:-2]
            noise = median(abs(a - b) for a, b in pairwise(earlier)) if len(earlier) >= _FEW else 0
            if least > target + 2 * noise or _is_stuck(loads):
                return least, max(self._booked[-2 - _LAG :])
        if count >= _FEW:
            mean, error = _mean_and_error(loads[-count:])
            if mean - 3 * error > target + _NEAR:
                return mean, fmean(self._booked[-count:])
        return None

    def _is_taking_effect(self) -> bool:
        """Whether the last cut has yet to show, as in a very late reading, or is still showing, as in an average."""
        loads, since = self._loads, self._since
        if self._cut_at is None or self._raised or len(loads) <= _LAG or _is_stuck(loads):
            return False
        unmoved = since <= 2 * _LAG and since < len(loads) and abs(loads[-1] - loads[-1 - since]) < _FAR / 2
        return unmoved or loads[-1] < loads[-_LAG] - _FAR / 2

    def _cut(self, load: float, booked: float, target: float) -> None:
        booked, saturated = min(booked, self.value), load >= _STUCK
        share = booked * min(target / load, _STUCK_CUT if _is_stuck(self._loads) else 1)
        # Another service may have the rest of the machine. Cuts in proportion would keep a latecomer small for ever,
        # so it goes under a fair share only if the overload has outlasted a cut, and not because it has grown since.
        if booked <= _FAIR and (self._cut_at is None or booked > self._cut_at + _GROWTH):
            share = max(share, _FAIR * (_STUCK_CUT if saturated else 1))
        if self._raised and self._since <= _LAG + _MANY:
            self._patience = min(2 * self._patience, _LONGEST_PATIENCE)
        self._cut_at = booked
        self._change(min(max(share, LEAST_SHARE), self.value), raised=False)

    def _raise(self, target: float) -> None:
        count, wary = self._settled(), self._patience > _FEW
        if not wary and max(self._loads[-_FEW:]) < _WELL_UNDER * target:  # the trouble is over, so the rest are past
            count = _FEW
        mean, error = _mean_and_error(self._loads[-count:])
        # A load that comes and goes has undone a raise before, so its peaks count, and not just its mean.
        if (headroom := target - mean - error * (sqrt(count) if wary else 1)) <= 0:
            return
        booked = min(fmean(self._booked[-count:]), fmean(self._booked[-count - _LAG : -_LAG]))
        share = min(booked * target / max(target - headroom, _NEAR), 2 * self.value)
        if (
            target - headroom < _WELL_UNDER * target
        ):  # a server with few users, or with none, can show nothing until it is given more
            share = max(share, self.value + headroom / 2)
        if share >= min(self.value * _LEAST_RAISE, 1 - _NEAR):
            if self._raised:
                self._patience = max(self._patience // 2, _FEW)
            self._change(1.0 if share > 1 - _NEAR else share, raised=True)

    def _change(self, share: float, *, raised: bool) -> None:
        self.value, self._since, self._raised = round(share, 3), 0, raised


def _is_stuck(loads: list[float]) -> bool:
    """A busy share cannot pass 1, so readings of about 1 do not say how much too much the load is."""
    return all(_STUCK <= load <= 2 - _STUCK for load in loads[-2:])


def _mean_and_error(loads: list[float]) -> tuple[float, float]:
    """Return their mean, and its standard error."""
    mean = fmean(loads)
    return mean, sqrt(sum((load - mean) ** 2 for load in loads) / (len(loads) - 1) / len(loads))
