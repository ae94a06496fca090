"""Fixes that a shared gateway need not pass on, since they are close to where their users already are."""

from typing import Any, NamedTuple

from edgealloc.core.geometry import distance_m, point
from edgealloc.protocol.messages import Fix
from edgealloc.protocol.sharing import Entry

Move = dict[str, Any]  # an event with a fix


class Whereabouts(NamedTuple):
    """Where a device last was."""

    lat: float
    lon: float
    fix: Fix


def whereabouts(said: Move | Entry | None) -> Whereabouts | None:
    if isinstance(said, Entry):
        return (
            None if said.lat is None or said.lon is None or not said.fix else Whereabouts(said.lat, said.lon, said.fix)
        )
    return Whereabouts(said["lat"], said["lon"], said["fix"]) if said and "fix" in said else None


def is_earlier(move: Move, than: Whereabouts | None) -> bool:
    fix: Fix = move["fix"]
    return bool(than and than.fix.device == fix.device and fix.time and than.fix.time and fix.time < than.fix.time)


def adds_nothing(move: Move, to: Whereabouts | None, min_move_m: float) -> bool:
    fix: Fix = move["fix"]
    if to is None or to.fix.device != fix.device or 2 * fix.accuracy_m < to.fix.accuracy_m or is_earlier(move, to):
        return False
    return distance_m(point(to.lat, to.lon), point(move["lat"], move["lon"])) < min_move_m


def outdates(move: Move, earlier: Move) -> bool:
    """Return whether the daemon would end up the same without the earlier one."""
    before = whereabouts(earlier)
    if (
        before is None
        or before.fix.device != move["fix"].device
        or move.get("if_absent")
        or move["stamp_us"] < earlier["stamp_us"]
    ):
        return False
    return move["fix"].accuracy_m <= 2 * before.fix.accuracy_m and not is_earlier(move, before)


class HeldFixes:
    """Keeps each user's last such fix, since an earlier request through another gateway may yet make it news."""

    def __init__(self, min_move_m: float, idle_s: float) -> None:
        self.min_move_m, self._idle_us = min_move_m, idle_s * 1e6
        self.last: dict[str, Move] = {}

    def review(self, entry: Entry, now_us: int) -> Move | None:
        """Return the user's held fix if it must be passed on after all."""
        move = self.last[entry.user]
        counts = move["stamp_us"] > max(entry.stamp_us or now_us, now_us - self._idle_us)
        if counts and adds_nothing(move, whereabouts(entry), self.min_move_m):
            return None
        del self.last[entry.user]
        return move if counts else None
