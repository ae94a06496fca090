"""Means with 95% confidence intervals."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean, stdev

_Z = 1.959964
_FEW = {1: 12.706, 2: 4.303, 3: 3.182, 4: 2.776, 5: 2.571}


def student(freedom: int) -> float:
    """Return the 97.5% point of Student's t, from its series in the normal point where that is close."""
    terms = (
        _Z,
        (_Z**3 + _Z) / 4,
        (5 * _Z**5 + 16 * _Z**3 + 3 * _Z) / 96,
        (3 * _Z**7 + 19 * _Z**5 + 17 * _Z**3 - 15 * _Z) / 384,
    )
    return _FEW.get(freedom) or sum(term / freedom**power for power, term in enumerate(terms))


def means(draws: Sequence[Mapping[str, float | None]]) -> dict[str, float | str]:
    """Return the mean of each measure. One that a draw lacks is left empty."""
    columns = {name: [draw.get(name) for draw in draws] for name in draws[0]}
    return {name: "" if None in each else round(fmean(x or 0 for x in each), 4) for name, each in columns.items()}


def interval(values: Sequence[float]) -> tuple[float, float]:
    """Return the mean, and half the width of its interval: NaN for a single value."""
    if len(values) < 2:
        return fmean(values), math.nan
    return fmean(values), student(len(values) - 1) * stdev(values) / math.sqrt(len(values))
