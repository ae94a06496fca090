"""Measured values beside their targets."""

import os
import platform
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import psutil

from edgealloc.cli.common import console, table
from edgealloc_sim.progress import note


class Target(NamedTuple):
    """A bound that a measured value should keep."""

    bound: float
    at_least: bool = False

    def met(self, value: float) -> bool:
        return value >= self.bound if self.at_least else value <= self.bound

    def __str__(self) -> str:
        return f"at {'least' if self.at_least else 'most'} {self.bound:g}"


@dataclass
class Sheet:
    """The results of one run of benchmarks."""

    title: str
    rows: dict[str, dict[str, float]] = field(default_factory=dict)
    targets: dict[str, Target] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)  # of correctness; a missed target is only shown

    def add(self, measure: str, column: str, value: float, target: Target | None = None) -> None:
        self.rows.setdefault(measure, {})[column] = value
        if target is not None:
            self.targets[measure] = target
        note(f"  {measure}, {column}: {_cell(value, target)}")  # the table may be an hour away

    def as_json(self) -> dict[str, Any]:
        rows = [
            {"measure": measure, "target": str(self.targets.get(measure, "")), "values": values}
            for measure, values in self.rows.items()
        ]
        return {"title": self.title, "machine": _machine(), "rows": rows, "failures": self.failures}

    def show(self) -> None:
        columns = list(dict.fromkeys(column for values in self.rows.values() for column in values))
        shown = table("measure", "target", *columns)
        for measure, values in self.rows.items():
            target = self.targets.get(measure)
            cells = [_cell(values[column], target) if column in values else "" for column in columns]
            shown.add_row(measure, str(target or ""), *cells)
        console.print(f"{self.title} ({_machine()})")
        console.print(shown)
        for failure in self.failures:
            console.print(f"FAILED: {failure}")


def _cell(value: float, target: Target | None) -> str:
    text = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return text if target is None or target.met(value) else f"{text} MISSED"


def _machine() -> str:
    memory = psutil.virtual_memory().total / 2**30
    return f"{os.cpu_count()} {platform.machine()} cores, {memory:.0f} GiB, Python {platform.python_version()}"
