"""Fixes that a shared gateway need not pass on, since they are close to where their users already are."""

from typing import Any

from edgealloc.core.geometry import distance_m, point
from edgealloc.protocol.messages import Fix
from edgealloc.protocol.sharing import Entry, Whereabouts

Move = dict[str, Any]  # an event with a fix


def whereabouts(move: Move) -> Whereabouts | None:
    fix: Fix | None = move.get("fix")
    return None if fix is None else Whereabouts(move["lat"], move["lon"], fix.accuracy_m, fix.device, fix.time)


def is_earlier(move: Move, than: Whereabouts | None) -> bool:
    fix: Fix = move["fix"]
    return bool(than and than.device == fix.device and fix.time and than.time and fix.time < than.time)


def adds_nothing(move: Move, to: Whereabouts | None, min_move_m: float) -> bool:
    fix: Fix = move["fix"]
    if to is None or to.device != fix.device or 2 * fix.accuracy_m < to.accuracy_m or is_earlier(move, to):
        return False
    return distance_m(point(to.lat, to.lon), point(move["lat"], move["lon"])) < min_move_m


def outdates(move: Move, earlier: Move) -> bool:
    """Return whether the daemon would end up the same without the earlier one."""
    before = whereabouts(earlier)
    if (
        before is None
        or before.device != move["fix"].device
        or move.get("if_absent")
        or move["stamp_us"] < earlier["stamp_us"]
    ):
        return False
    return move["fix"].accuracy_m <= 2 * before.accuracy_m and not is_earlier(move, before)


class HeldFixes:
    """Keeps each user's last such fix, since an earlier request through another gateway may yet make it news."""

    def __init__(self, min_move_m: float, idle_s: float) -> None:
        self.min_move_m, self._idle_us = min_move_m, idle_s * 1e6
        self.last: dict[str, Move] = {}

    def review(self, entry: Entry, now_us: int) -> Move | None:
        """Return the user's held fix if it must be passed on after all."""
        move = self.last[entry.user]
        counts = move["stamp_us"] > max(entry.stamp_us or now_us, now_us - self._idle_us)
        if counts and adds_nothing(move, entry.whereabouts, self.min_move_m):
            return None
        del self.last[entry.user]
        return move if counts else None
