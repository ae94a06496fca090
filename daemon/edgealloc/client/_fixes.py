"""Which of its devices' fixes a shared gateway passes on."""

import contextlib
from typing import NamedTuple, Self

from edgealloc.core.geometry import distance_m, point
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.messages import Fix
from edgealloc.protocol.sharing import Entry
from edgealloc.system.errors import EdgeallocError

from ._requests import Requests
from ._view import View


class Sighting(NamedTuple):
    """Where a device was, as the fields of a move."""

    lat: float
    lon: float
    fix: Fix
    stamp_us: int

    def is_earlier(self, than: Self | None) -> bool:
        """Return whether the same device has measured this one first."""
        if than is None or than.fix.device != self.fix.device:
            return False
        return bool(self.fix.time and than.fix.time and self.fix.time < than.fix.time)

    def replaces(self, other: Self) -> bool:
        """Return whether the daemon would end up the same without the other."""
        is_as_good = other.fix.device == self.fix.device and self.fix.accuracy_m <= 2 * other.fix.accuracy_m
        return is_as_good and self.stamp_us >= other.stamp_us and not self.is_earlier(other)


class Fixes:
    """Holds back a fix that is close to where its user already is.

    It keeps the last such one, since an earlier request through another gateway may yet make it news.
    """

    def __init__(self, requests: Requests, view: View, min_move_m: float) -> None:
        self._requests, self._view, self._min_move_m = requests, view, min_move_m
        self._held: dict[str, Sighting] = {}
        view.on_entry = self._review

    def report(self, user: str, new: Sighting, *, if_absent: bool) -> bool:
        latest, last = self._view.latest.get(user), self._last(user)
        if (held := self._held.pop(user, None)) and new.is_earlier(held):
            self._send(user, last := held)  # by which the daemon can tell that the new one is old
        if not if_absent and self._adds_nothing(new, last):
            self._held[user] = new
            self._requests.renew(user)
        else:
            self._send(user, new, if_absent=if_absent)
            if latest and last and latest.answer is None and not if_absent and new.replaces(last):
                self._requests.unsent.pop(latest.receipt, None)
        return not new.is_earlier(last)

    def _last(self, user: str) -> Sighting | None:
        """Return the fix that the daemon has, or is about to get, unless other word has come after it."""
        if latest := self._view.latest.get(user):
            return Sighting._make(map(latest.event.get, Sighting._fields)) if "fix" in latest.event else None
        entry = self._view.entries.get(user)
        if entry is None or entry.fix is None or entry.lat is None or entry.lon is None:
            return None
        return Sighting(entry.lat, entry.lon, entry.fix, entry.stamp_us or 0)

    def _adds_nothing(self, new: Sighting, to: Sighting | None) -> bool:
        if to is None or to.fix.device != new.fix.device or 2 * new.fix.accuracy_m < to.fix.accuracy_m:
            return False
        return not new.is_earlier(to) and distance_m(point(to.lat, to.lon), point(new.lat, new.lon)) < self._min_move_m

    def _send(self, user: str, sighting: Sighting, *, if_absent: bool = False) -> None:
        self._view.send(
            {"type": "move", "user": user, **sighting._asdict()} | ({"if_absent": True} if if_absent else {})
        )

    def _review(self, entry: Entry) -> None:
        """Pass on the user's held fix after all, if it is still the last word and now says something."""
        if (held := self._held.pop(entry.user, None)) is None:
            return
        now_us = self._requests.stamp()
        if held.stamp_us <= max(entry.stamp_us or now_us, now_us - self._requests.idle_s * 1e6):
            return
        if self._adds_nothing(held, self._last(entry.user)):
            self._held[entry.user] = held
        else:
            with contextlib.suppress(FieldError, EdgeallocError):
                self._send(entry.user, held)
