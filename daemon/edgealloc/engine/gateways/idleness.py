"""When each shared user will have been silent for too long."""

from collections.abc import Iterator
from math import ceil, inf

from sortedcontainers import SortedDict

_STEPS = 20  # timers are looked at in lots, and so run up to a twentieth over


class IdleTimers:
    """A renewal only overwrites a number. That the timer has moved is noticed when its old time comes."""

    def __init__(self) -> None:
        self.until: dict[str, float] = {}  # by user
        self._lots: SortedDict[float, dict[str, float]] = SortedDict()  # by when due: users, each with its idle_s

    @property
    def due(self) -> float:
        return next(iter(self._lots), inf)

    def start(self, user_id: str, now: float, idle_s: float) -> None:
        is_in_a_lot = self.until.get(user_id, inf) <= now + idle_s
        self.until[user_id] = now + idle_s
        if not is_in_a_lot:
            self._put(user_id, idle_s)

    def _put(self, user_id: str, idle_s: float) -> None:
        step_s = idle_s / _STEPS
        due = max(ceil(self.until[user_id] / step_s) * step_s, self.until[user_id])
        self._lots.setdefault(due, {})[user_id] = idle_s

    def ended(self, by: float) -> Iterator[str | None]:
        """Yield each user whose time is up, and None for each whose timer has moved or stopped."""
        while self.due <= by:
            for user_id, idle_s in self._lots.popitem(0)[1].items():
                until = self.until.get(user_id)
                if until is not None and until > by:
                    self._put(user_id, idle_s)
                yield user_id if until is not None and until <= by else None
