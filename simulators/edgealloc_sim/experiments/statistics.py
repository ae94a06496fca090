"""Means with 95% confidence intervals."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean, stdev

from scipy.special import stdtrit


def means(draws: Sequence[Mapping[str, float | None]]) -> dict[str, float | str]:
    """Return the mean of each measure. One that a draw lacks is left empty."""
    columns = {name: [draw.get(name) for draw in draws] for name in draws[0]}
    return {name: "" if None in each else round(fmean(x or 0 for x in each), 4) for name, each in columns.items()}


def interval(values: Sequence[float]) -> tuple[float, float]:
    """Return the mean, and half the width of its interval, by Student's t: NaN for a single value."""
    if len(values) < 2:
        return fmean(values), math.nan
    return fmean(values), float(stdtrit(len(values) - 1, 0.975)) * stdev(values) / math.sqrt(len(values))
