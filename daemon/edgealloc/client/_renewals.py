"""Which users the daemon must be told are still there."""

_WINDOWS = 10  # in the time after which a silent user has left


class Renewals:
    """A user's first sign of life in a window is passed on soon, and any further ones as one at its end."""

    def __init__(self, idle_s: float) -> None:
        self.window_s = idle_s / _WINDOWS
        self._window_end = 0.0
        self._told: set[str] = set()  # in this window
        self._due: dict[str, None] = {}
        self._later: dict[str, None] = {}

    def add(self, user: str) -> None:
        (self._later if user in self._told else self._due)[user] = None

    def take(self, now: float) -> list[str]:
        due, self._due = self._due, {}
        if now >= self._window_end:
            due |= self._later
            self._window_end, self._told, self._later = now + self.window_s, set(), {}
        self._told.update(due)
        return list(due)
