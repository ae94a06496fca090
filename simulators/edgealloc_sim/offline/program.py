"""A maximising integer program, built row by row and solved by HiGHS."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import highspy
import numpy as np

from edgealloc.system.errors import EdgeallocError


class Outcome(NamedTuple):
    """The best values that the solver found, and how good they are known to be."""

    values: list[int]
    proven: bool
    gap: float
    bound: float  # that no values can exceed


class Program:
    """Variables and constraints, for the solver."""

    def __init__(self) -> None:
        self._upper: list[float] = []
        self._whole: list[int] = []
        self._rows: list[tuple[Mapping[int, float], float, float]] = []

    def variable(self, upper: float, *, whole: bool = True) -> int:
        """Add a variable from 0. One that is not `whole` must be a flow, whose vertices are whole anyway."""
        if whole:
            self._whole.append(len(self._upper))
        self._upper.append(upper)
        return len(self._upper) - 1

    @property
    def size(self) -> int:
        return len(self._upper)

    def row(self, terms: Mapping[int, float], low: float = -math.inf, high: float = math.inf) -> None:
        self._rows.append((terms, low, high))

    def _load(self, prices: Mapping[int, float]) -> Any:
        solver: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        for option, value in (("output_flag", False), ("threads", 1), ("mip_rel_gap", 0.0), ("mip_abs_gap", 1e-6)):
            solver.setOptionValue(option, value)
        solver.addVars(len(self._upper), np.zeros(len(self._upper)), np.array(self._upper, dtype=float))
        terms, low, high = zip(*self._rows, strict=True)
        starts = np.cumsum([0, *map(len, terms)], dtype=np.int32)
        indexes = _indexes(index for row in terms for index in row)
        values = np.array([value for row in terms for value in row.values()], dtype=float)
        solver.addRows(
            len(terms), np.array(low, float), np.array(high, float), starts[-1], starts[:-1], indexes, values
        )
        solver.changeColsCost(len(prices), _indexes(prices), -np.array(list(prices.values()), dtype=float))
        return solver

    def maximise(self, prices: Mapping[int, float], time_limit: float, start: list[int] | None = None) -> Outcome:
        """Return the best values found in time. All zeros, or `start`, must be feasible."""
        if not self._upper:
            return Outcome([], True, 0.0, 0.0)
        solver, whole = self._load(prices), _indexes(self._whole)
        solver.changeColsIntegrality(len(whole), whole, np.ones(len(whole), dtype=np.uint8))
        solver.setOptionValue("time_limit", float(time_limit))
        if start is not None:
            solver.setSolution(len(start), _indexes(range(len(start))), np.array(start, dtype=float))
        solver.run()
        status, info = solver.getModelStatus(), solver.getInfo()
        proven = status == highspy.HighsModelStatus.kOptimal
        if not proven and status != highspy.HighsModelStatus.kTimeLimit:
            raise EdgeallocError(f"HiGHS gave up ({solver.modelStatusToString(status)}); try coarser amounts")
        found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        values = (
            self._vertex(np.array(solver.getSolution().col_value), prices) if found else start or [0] * len(self._upper)
        )
        reached, bound = sum(price * values[i] for i, price in prices.items()), -info.mip_dual_bound
        gap = abs(bound - reached) / max(abs(bound), abs(reached), 1e-9) if found and math.isfinite(bound) else 1.0
        return Outcome(values, proven, 0.0 if proven else gap, reached if proven else bound)

    def relax(self, prices: Mapping[int, float]) -> tuple[float, list[float]] | None:
        """Return the maximum and its values when none need be whole, or None if the rows cannot all hold."""
        if not self._rows:
            return 0.0, [0.0] * len(self._upper)
        solver = self._load(prices)
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        return -solver.getInfo().objective_function_value, list(solver.getSolution().col_value)

    def _vertex(self, values: Any, prices: Mapping[int, float]) -> list[int]:
        """Keep the whole variables, and find whole flows for them."""
        if np.abs(values - np.rint(values)).max() > 1e-6:
            solver, whole = self._load(prices), _indexes(self._whole)
            solver.changeColsBounds(len(whole), whole, np.rint(values[whole]), np.rint(values[whole]))
            solver.setOptionValue("solver", "simplex")
            solver.run()
            values = np.array(solver.getSolution().col_value)
        return [round(value) for value in values.tolist()]


def _indexes(values: Iterable[int]) -> Any:
    return np.fromiter(values, dtype=np.int32)
