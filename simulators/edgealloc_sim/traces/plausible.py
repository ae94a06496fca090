"""Checks that the users who have been read could exist. A wrong guess about their ids shows in no single row."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from edgealloc.core.geometry import distance_m, point
from edgealloc.files.table import Row
from edgealloc.system.errors import EdgeallocError

from .intake import Intake

SAMPLE = 20_000  # rows
_FASTEST_M_S, _NOISE_M = 350, 200  # an airliner; and a shorter jump may be a receiver's error
_RARE = 0.1  # of steps, so many may be impossible in real data
_CLEARLY = 10  # times shorter steps, and another column is the better id
_FEW = 8  # rows, which prove nothing


class Sighting(NamedTuple):
    """One fix, with the user that it was taken to be of."""

    t: float
    spot: tuple[float, float]
    user: str
    row: Row


class _Steps(NamedTuple):
    """How users would move, if the rows were grouped in some way."""

    users: int
    too_fast: float  # the share of steps
    impossible: float  # with those that take no time at all
    typical_m: float


def _tracks(sample: Sequence[Sighting], names: Iterable[str]) -> dict[str, list[Sighting]]:
    tracks: dict[str, list[Sighting]] = defaultdict(list)
    for sighting, name in zip(sample, names, strict=True):
        tracks[name].append(sighting)
    return tracks


def _steps(tracks: Collection[list[Sighting]]) -> _Steps:
    steps = [
        (distance_m(point(*a.spot), point(*b.spot)), b.t - a.t)
        for track in tracks
        for a, b in pairwise(sorted(track, key=lambda each: each.t))
    ]
    too_fast = sum(metres > _NOISE_M + _FASTEST_M_S * seconds for metres, seconds in steps)
    instant = sum(not seconds and 0 < metres <= _NOISE_M for metres, seconds in steps)
    count, typical_m = max(len(steps), 1), median([metres for metres, _ in steps] or [math.inf])
    return _Steps(len(tracks), too_fast / count, (too_fast + instant) / count, typical_m)


def _likely_id(sample: Sequence[Sighting]) -> tuple[str, _Steps] | None:
    """Return the unread column that makes the most plausible users, each with several fixes."""
    table, found = sample[0].row.table, []
    columns = table.ignored or {i: str(i + 1) for i in range(table.sheet.width) if i not in table.index.values()}
    for index, name in columns.items():
        steps = _steps(_tracks(sample, (each.row.at(index) for each in sample)).values())
        if steps.users <= len(sample) / 2 and steps.impossible <= _RARE and sample[0].row.at(index):
            found.append((name, steps))
    # A column that happens to split each user's track does no better than the id itself.
    shortest = min((steps.typical_m for _, steps in found), default=0)
    return min((each for each in found if each[1].typical_m <= 2 * shortest), key=lambda e: e[1].users, default=None)


def check_ids(intake: Intake, sample: Sequence[Sighting]) -> None:
    """Refuse fixes whose users cannot be right. If the ids were named on purpose, only warn."""
    if not sample:
        return
    table, now = sample[0].row.table, _steps(_tracks(sample, (each.user for each in sample)).values())
    taken = f"the ids in {table.column('id')}" if "id" in table.index else "no column of ids"
    likely = _likely_id([each for each in sample if each.row.table is table])
    mixed = likely and likely[1].users > now.users and _NOISE_M < now.typical_m > _CLEARLY * likely[1].typical_m
    if now.impossible > 2 * _RARE or (mixed and now.typical_m < math.inf and len(sample) > _FEW):
        trouble = "one user would be in two places at once"
        sure = likely is not None or (now.too_fast > _RARE and len(sample) > _FEW)
        if not sure and now.too_fast <= _RARE:
            trouble += ", though only a short way apart, as when times are rounded"
    elif now.users == len(sample) > 3:
        trouble, sure = "every row would be a user of its own", likely is not None
    else:
        return
    remedy = (
        f"give --column id={likely[0]}, which seems to hold them" if likely else "name their column with --column id="
    )
    if "id" in intake.named or intake.one_user or not sure:
        intake.warnings.append(f"with {taken}, {trouble}; if that is wrong, {remedy}")
        return
    insist = f"--column id={table.index['id'] + 1}" if "id" in table.index else "--one-user"
    raise EdgeallocError(
        f"{table.path}: with {taken}, {trouble}; for the users' ids, {remedy} (or insist with {insist})"
    )


def check_gap(intake: Intake, pauses_s: Sequence[float], gap_s: float) -> None:
    """Warn if the usual time between a user's fixes counts as its leaving."""
    pauses = sorted(pauses_s)
    if len(pauses) > 1 and sum(pause > gap_s for pause in pauses) > len(pauses) / 3:
        usual = pauses[len(pauses) * 3 // 4]
        intake.warnings.append(
            f"a user's fixes are often {usual:.0f} s apart, so with --gap {gap_s:g} many are a stay of their own; "
            f"try --gap {60 * math.ceil(2.5 * usual / 60)}"
        )


def check_names(intake: Intake, sample: Sequence[Sighting]) -> None:
    """Warn of single ids that cannot be right: one that several users share, or two spellings of one number."""
    by_user = _tracks(sample, (each.user for each in sample))
    shared = [user for user, track in by_user.items() if len(track) > _FEW and _steps([track]).too_fast > _RARE]
    if 0 < len(shared) < len(by_user):  # where all are, `check_ids` has spoken
        intake.warnings.append(f"the fixes of {', '.join(shared[:3])} jump about; are they bad, or of several users?")
    if twice := next((user for user in by_user if f"{user}.0" in by_user), None):
        intake.warnings.append(f"{twice} and {twice}.0 count as two users; if they are one, write the ids alike")


def check_overlaps(intake: Intake, visits: Iterable[tuple[float, float, str]]) -> None:
    """Warn if the ids of visits, given by their start, seem to be kinds of user rather than users."""
    ends, count, overlaps = dict[str, float](), 0, 0
    for start, end, user in visits:
        count, overlaps = count + 1, overlaps + (bool(user) and start < ends.get(user, -math.inf))
        ends[user] = max(end, ends.get(user, end))
    if count > _FEW and overlaps > 2 * _RARE * count:
        intake.warnings.append(
            f"{overlaps} of {count} visits begin while their user is still on another, and count as one with it; "
            "if they are different users, name the column of their ids with --column id="
        )
