"""A trace from GPS fixes. They are held as plain numbers, 24 bytes each."""

import heapq
from array import array
from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import islice, pairwise
from operator import attrgetter

import numpy as np

from edgealloc.core.model import NO_TERMS, Terms
from edgealloc.files.table import Row
from edgealloc.protocol.terms import terms_json

from .columns import FIXES
from .intake import Intake, spot_of, user_of
from .plausible import SAMPLE, Sighting, check_gap, check_ids, check_names
from .times import Clock
from .trace import TraceEvent, sighting
from .units import check_positions, check_seconds, check_times

_NEAR_S = 1800
_LONG_PAUSE_S = 900


class Track:
    """One user's fixes."""

    def __init__(self) -> None:
        self.fixes = array("d")  # time, lat and lon of each, in the order of the file
        self.terms: Terms = NO_TERMS  # as the last row that has any gives them
        self.repeated: dict[int, tuple[float, Row]] = {}  # fixes whose time came twice, with the later reading


def read_fixes(intake: Intake, gap_s: float) -> dict[str, Track]:
    intake.open(FIXES, ("time", "lat", "lon"))
    clock, tracks, sample = intake.clock("time"), defaultdict[str, Track](Track), list[Sighting]()

    def use(row: Row, of_file: str) -> None:
        spot, (first, second), user = spot_of(row), clock.moment(row, "time"), user_of(row, of_file)
        terms, track = intake.terms(row), tracks[user]
        if first != second:  # no check can use its time until all are read
            track.repeated[len(track.fixes)] = second, row
        elif len(sample) < SAMPLE:
            sample.append(Sighting(first, spot, user, row))
        track.fixes.extend((first, *spot))
        if terms != NO_TERMS:
            track.terms = terms

    intake.read(use)
    check_ids(intake, sample)
    for track in tracks.values():
        nights = defaultdict[int, list[int]](list)
        for index in track.repeated:
            nights[int(track.fixes[index] // (100 * 86_400))].append(index)
        for indexes in nights.values():
            for index in _in_second_hour(clock, track, indexes):
                track.fixes[index] = track.repeated[index][0]
    _check(intake, clock, tracks.values(), sample, gap_s)
    return tracks


def _check(intake: Intake, clock: Clock, tracks: Collection[Track], sample: list[Sighting], gap_s: float) -> None:
    check_names(intake, sample)
    # The start of each track will do, and bounds the memory that this takes.
    each = 3 * max(10 * SAMPLE // len(tracks), 10)
    starts = [np.array(track.fixes[:each]).reshape(-1, 3) for track in islice(tracks, SAMPLE)]
    fixes = np.concatenate(starts)
    pauses = [pause for start in starts for pause in np.diff(np.unique(start[:, 0])).tolist()]
    check_positions(intake, fixes[:, 1:])
    check_times(intake, fixes[:, 0])
    if clock.assumes_seconds:
        check_seconds(intake, fixes[:, 0], pauses, "fixes are often apart by", _LONG_PAUSE_S)
    check_gap(intake, pauses, gap_s)


def _in_second_hour(clock: Clock, track: Track, indexes: list[int]) -> list[int]:
    """Return which fixes of a repeated hour came after the clocks were set back."""
    times = track.fixes
    around = [times[index] for index in (indexes[0] - 3, indexes[-1] + 3) if 0 <= index < len(times)]
    earliest, latest = min(times[i] for i in indexes), max(track.repeated[i][0] for i in indexes)
    passes_through = len(around) == 2 and min(around) < earliest and latest < max(around)
    # In a file that is in order, either way round, the time falls back once. A late upload does so by less.
    readings = []
    for order in [indexes if around[0] < around[1] else indexes[::-1]] if passes_through else [indexes, indexes[::-1]]:
        steps = enumerate(pairwise(order), start=1)
        falls = {
            n: times[a] - times[b]
            for n, (a, b) in steps
            if times[b] <= times[a] and times[a : a + 3] != times[b : b + 3]
        }
        far = [n for n, seconds in falls.items() if seconds > _NEAR_S]
        if passes_through and len(turns := far or list(falls)) == 1:
            return order[turns[0] :]
        if len(far) == sum(map(bool, falls.values())) == 1:
            readings.append(order[far[0] :])
    if len(readings) == 1:
        return readings[0]
    # Otherwise the fixes belong with the neighbour that they are close to.
    before, after = any(0 <= earliest - t < _NEAR_S for t in around), any(0 <= t - latest < _NEAR_S for t in around)
    second = after if before != after else clock.choose(track.repeated[indexes[0]][1], "time")
    return indexes if second else []


def fix_events(tracks: dict[str, Track], gap_s: float, gateways: int) -> Iterator[TraceEvent]:
    """Yield the events from time 0. A user with no fix for `gap_s` has left."""
    first = min(min(track.fixes[::3]) for track in tracks.values())
    last = max(max(track.fixes[::3]) for track in tracks.values())

    def story(user: str, track: Track) -> Iterator[TraceEvent]:
        fixes, present = np.frombuffer(track.fixes).reshape(-1, 3), False
        fixes = fixes[np.lexsort(fixes.T[::-1])]
        for index, fix in enumerate(fixes, start=1):
            t, lat, lon = fix.tolist()
            event = sighting(t - first, "move" if present else "join", user, (lat, lon), gateways)
            if not present and track.terms != NO_TERMS:
                event.terms = terms_json(track.terms)
            yield event
            present = (fixes[index, 0] if index < len(fixes) else last) - t <= gap_s
            if not present:
                yield TraceEvent(round(t + gap_s - first, 3), "leave", user, event.gateway)

    return heapq.merge(*(story(*pair) for pair in sorted(tracks.items())), key=attrgetter("t"))
