"""One boot's numbered events: which still count, however often and in whatever order they come.

Everything up to `floor` has been seen, or replaced by a snapshot. Only events above it, behind a gap,
need remembering, so a gateway whose events come in order costs nothing.
"""


class Ordering:
    def __init__(self, window: int, floor: int = 0, ahead: dict[int, str | None] | None = None) -> None:
        self._window = window
        self.floor = floor
        self.ahead = ahead or {}  # seq to the user it was about
        self._newest = {user: seq for seq, user in sorted(self.ahead.items()) if user is not None}
        self.gave_up = False  # on a gap, since the last snapshot
        self.announced = 0  # the highest seq that the gateway is known to have sent
        self.changed: set[int] = set()  # entries of `ahead` that have come or gone since they were last stored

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

    def record(self, seq: int, user: str | None) -> None:
        if seq == self.floor + 1:
            self.floor = seq
        else:
            self.ahead[seq] = user
            self.changed.add(seq)
            if user is not None and not self.superseded(user, seq):
                self._newest[user] = seq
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

    def _drop(self, seq: int) -> None:
        user = self.ahead.pop(seq)
        self.changed.add(seq)
        if user is not None and self._newest.get(user) == seq:
            del self._newest[user]
