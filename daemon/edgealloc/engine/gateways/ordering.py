"""One boot's numbered events: which still count, however often and in whatever order they come.

Everything up to `floor` has been seen, or replaced by a snapshot. Only events above it, behind a gap,
need remembering, so a gateway whose events come in order costs nothing.
"""

from typing import NamedTuple


class Ahead(NamedTuple):
    """What is remembered of an event that came behind a gap."""

    user: str | None
    keeps_terms: bool = False  # a move without terms, which leaves them to an earlier event


class Ordering:
    """Which of one boot's events have been seen."""

    def __init__(self, window: int, floor: int = 0, ahead: dict[int, Ahead] | None = None) -> None:
        self._window = window
        self.floor = floor
        self.ahead: dict[int, Ahead] = {}  # by seq
        self._newest: dict[str, int] = {}  # for each user, the highest seq about it,
        self._newest_terms: dict[str, int] = {}  # and the highest that says what its terms are
        self.gave_up = False  # on a gap, since the last snapshot
        self.announced = 0  # the highest seq that the gateway is known to have sent
        self.changed: set[int] = set()  # entries of `ahead` that have come or gone since they were last stored
        for seq, entry in (ahead or {}).items():
            self._remember(seq, entry)

    @property
    def top(self) -> int:
        return max(self.ahead, default=self.floor)

    @property
    def has_gap(self) -> bool:
        return bool(self.ahead) or self.gave_up or self.announced > self.floor

    def seen(self, seq: int) -> bool:
        return seq <= self.floor or seq in self.ahead

    def superseded(self, user: str, seq: int) -> bool:
        return self._newest.get(user, 0) > seq

    def terms_superseded(self, user: str, seq: int) -> bool:
        return self._newest_terms.get(user, 0) > seq

    def record(self, seq: int, user: str | None, *, keeps_terms: bool = False) -> None:
        if seq == self.floor + 1:
            self.floor = seq
        else:
            self._remember(seq, Ahead(user, keeps_terms))
            self.changed.add(seq)
        if len(self.ahead) > self._window:
            self.floor, self.gave_up = min(self.ahead) - 1, True
        while self.floor + 1 in self.ahead:
            self.floor += 1
            self._drop(self.floor)

    def record_snapshot(self, seq: int) -> None:
        for earlier in [earlier for earlier in self.ahead if earlier < seq]:
            self._drop(earlier)
        self.floor, self.gave_up = seq - 1, False
        self.record(seq, None)

    def _remember(self, seq: int, entry: Ahead) -> None:
        self.ahead[seq] = entry
        if entry.user is not None:
            for newest in (self._newest,) if entry.keeps_terms else (self._newest, self._newest_terms):
                newest[entry.user] = max(seq, newest.get(entry.user, 0))

    def _drop(self, seq: int) -> None:
        user = self.ahead.pop(seq).user
        self.changed.add(seq)
        for newest in (self._newest, self._newest_terms):
            if user is not None and newest.get(user) == seq:
                del newest[user]
