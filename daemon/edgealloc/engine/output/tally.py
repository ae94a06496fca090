"""What users feel: changes, changes that are soon undone, and waits in the cloud.

The daemon's metrics, the replay and the experiments all count with this, so their figures mean the same.
"""

from collections import Counter

from edgealloc.core.entities import NEVER

Seat = tuple[str, str] | None  # server and level, or the cloud
_PRIORITIES = 20  # further ones are counted together
OTHER = "other"


class Stay:
    """One user, from its join to its leave."""

    __slots__ = ("before", "changed_at", "changes", "priority", "seat", "since")

    def __init__(self, seat: Seat, priority: str, now: float) -> None:
        self.seat, self.priority, self.since = seat, priority, now
        self.before, self.changed_at = seat, NEVER
        self.changes = 0


class Tally:
    """Counts stays, changes and waits, from the assignments that it is shown."""

    def __init__(self, undo_s: float) -> None:
        self.undo_s = undo_s
        self._names: dict[float, str] = {}
        self.present: dict[str, Stay] = {}
        self.users: Counter[str] = Counter()  # by priority
        self.served: Counter[str] = Counter()
        self.restart()

    def restart(self) -> None:
        """Count afresh from here."""
        self.stays = 0  # begun
        self.changes = 0  # after a user's first assignment
        self.undone = 0  # by a next change that returns within `undo_s`
        self.most_changes = 0
        self.waits = 0  # spells in the cloud that have ended, by a seat or by leaving
        self.waited_s = 0.0

    def _name(self, priority: float) -> str:
        if priority not in self._names and len(self._names) < _PRIORITIES:
            self._names[priority] = f"{priority:g}"
        return self._names.get(priority, OTHER)

    def see(self, user: str, seat: Seat, priority: float, now: float) -> None:
        """Note what a user has, whether or not that is news."""
        stay, name = self.present.get(user), self._name(priority)
        if stay is None:
            stay = self.present[user] = Stay(seat, name, now)
            self.stays += 1
        elif seat == stay.seat and name == stay.priority:
            return
        else:
            self._count(stay, -1)
            if seat != stay.seat:
                self._change(stay, seat, now)
            stay.priority = name
        self._count(stay, 1)

    def _change(self, stay: Stay, seat: Seat, now: float) -> None:
        self._end_wait(stay, now)
        self.changes += 1
        self.undone += seat == stay.before and now - stay.changed_at < self.undo_s
        stay.before, stay.seat, stay.changed_at, stay.since = stay.seat, seat, now, now
        stay.changes += 1
        self.most_changes = max(self.most_changes, stay.changes)

    def leave(self, user: str, now: float) -> None:
        if stay := self.present.pop(user, None):
            self._end_wait(stay, now)
            self._count(stay, -1)

    def _end_wait(self, stay: Stay, now: float) -> None:
        if stay.seat is None:
            self.waits += 1
            self.waited_s += now - stay.since

    def _count(self, stay: Stay, step: int) -> None:
        self.users[stay.priority] += step
        if stay.seat is not None:
            self.served[stay.priority] += step
