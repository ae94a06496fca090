"""A linear program of a few variables.

HiGHS would do it too, but a live event solves several of these. A call into a general solver costs more in setting
up than this takes in all, and would load its library and threads into the daemon for five rows.
"""

from collections.abc import Sequence

_ZERO = 1e-11


def maximise(
    prices: Sequence[float], rows: Sequence[Sequence[float]], bounds: Sequence[float]
) -> tuple[float, list[float]]:
    """Maximise prices . x subject to rows . x <= bounds and x >= 0. Bounds are >= 0, and they bound x."""
    width = len(prices)
    table = []
    for i, (row, bound) in enumerate(zip(rows, bounds, strict=True)):
        scale = max(row, default=0) or 1
        table.append([*(a / scale for a in row), *(float(i == j) for j in range(len(rows))), bound / scale])
    costs = [*(-price for price in prices), *[0.0] * (len(rows) + 1)]
    basis = list(range(width, width + len(rows)))
    # Bland's rule, which cannot cycle.
    while (entering := next((j for j, cost in enumerate(costs[:-1]) if cost < -_ZERO), None)) is not None:
        ratios = [(r[-1] / r[entering], basis[i], i) for i, r in enumerate(table) if r[entering] > _ZERO]
        leaving = min(ratios)[2]
        pivot = [a / table[leaving][entering] for a in table[leaving]]
        for line in (*table, costs):
            factor = line[entering]
            line[:] = [a - factor * b for a, b in zip(line, pivot, strict=True)]
        table[leaving], basis[leaving] = pivot, entering
    values = {variable: line[-1] for variable, line in zip(basis, table, strict=True)}
    return costs[-1], [values.get(j, 0.0) for j in range(width)]
