"""Checks that times and positions are what they were taken for. Each value is valid, so only a warning is given."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import islice
from statistics import median

import numpy as np
from numpy.typing import NDArray

from .intake import Intake

Numbers = NDArray[np.float64]
_PROOF = 8  # so many different seconds, all under 60, are no accident
# A stray value is so many interquartile ranges from the median, and at least so far.
_STRAY, _STRAY_S, _STRAY_DEGREES = 50, 365 * 86_400, 5
_HEMISPHERE_ROWS = 200


def _strays(values: Numbers, least: float) -> NDArray[np.bool_]:
    low, middle, high = np.percentile(values, [25, 50, 75])
    return np.asarray(np.abs(values - middle) > max(_STRAY * (high - low), least))


def check_positions(intake: Intake, spots: Numbers) -> None:
    """Warn of radians, of a placeholder such as -1,-1, and of signs that stand in a column of their own."""
    lats, lons = spots.T
    # Radians need many digits, and as degrees they lie in the open sea.
    if (np.abs(spots) <= (math.pi / 2, math.pi)).all() and (lats.round(6) != lats).mean() > 1 / 2:
        intake.warnings.append("all positions lie near 0,0; if they are radians, convert them to degrees")
    if len(far := spots[_strays(lats, _STRAY_DEGREES) | _strays(np.abs(lons), _STRAY_DEGREES)]):
        intake.warnings.append(
            f"positions such as {far[0, 0]:g},{far[0, 1]:g} lie far from all the others; "
            "if that stands for an unknown position, remove those rows"
        )
    table = intake.tables[0][0]
    rows = list(islice(table, _HEMISPHERE_ROWS))
    for index, name in table.ignored.items():
        letters = {row.letter(index) for row in rows} - {""}
        if letters in ({"S"}, {"N", "S"}, {"W"}, {"E", "W"}) and (lats if "S" in letters else lons).min() > 0:
            intake.warnings.append(f"the column {name} is not read; if it gives the hemisphere, write minus signs")


def check_times(intake: Intake, times: Numbers) -> None:
    """Warn of a placeholder such as the year 1970 or 9999."""
    if len(far := times[_strays(times, _STRAY_S)]):
        dated = intake.dated and abs(far[0]) < datetime.max.replace(tzinfo=UTC).timestamp()
        example = f"{datetime.fromtimestamp(far[0], UTC):%Y-%m-%d}" if dated else f"{far[0]:g}"
        intake.warnings.append(
            f"times such as {example} lie far from all the others; "
            "if that stands for an unknown time, empty those cells"
        )


def check_seconds(intake: Intake, times: Numbers, spans_s: Sequence[float], what: str, long_s: float) -> None:
    """Warn if plain numbers, which were taken for seconds, look like something else."""
    on_a_clock = ((times >= 10_000) & (times < 240_000) & (times % 100 < 60) & (times % 10_000 < 6000)).all()
    if on_a_clock and len(np.unique(times % 100)) > _PROOF and np.ptp(times) > 100:
        intake.warnings.append(
            f"times such as {times[0]:.0f} are read as seconds, but look like times of day; "
            "give --time-unit hhmmss, or s"
        )
    elif spans_s and long_s < (usual := median(spans_s)) < math.inf:
        intake.warnings.append(
            f"times are read as seconds, so {what} {usual:.0f} s; if they are milliseconds, give --time-unit ms"
        )
