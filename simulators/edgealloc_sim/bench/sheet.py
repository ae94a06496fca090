"""Measured values beside their targets."""

import os
import platform
from dataclasses import dataclass, field, replace
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from edgealloc.cli.common import console
from edgealloc.core.model import PolicyName
from edgealloc_sim.progress import note, print_table


class _Target(NamedTuple):
    """The bounds that a measured value should keep. One of them is given, or none."""

    most: float = inf
    least: float = -inf

    def __str__(self) -> str:
        return f"at most {self.most:g}" if self.most < inf else f"at least {self.least:g}" if self.least > -inf else ""

    def cell(self, value: float) -> str:
        text = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return text if self.least <= value <= self.most else f"{text} MISSED"


@dataclass
class Sheet:
    """The results of one run of benchmarks."""

    title: str = ""
    rows: dict[str, dict[str, float]] = field(default_factory=dict)
    targets: dict[str, _Target] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)  # of correctness; a missed target is only shown

    def as_json(self) -> dict[str, Any]:
        rows = [
            {"measure": measure, "target": str(self.targets[measure]), "values": values}
            for measure, values in self.rows.items()
        ]
        return {"title": self.title, "machine": _machine(), "rows": rows, "failures": self.failures}

    def show(self) -> None:
        columns = list(dict.fromkeys(column for values in self.rows.values() for column in values))
        console.print(f"{self.title} ({_machine()})")
        rows = (
            [name, target, *(target.cell(values[column]) if column in values else "" for column in columns)]
            for (name, values), target in zip(self.rows.items(), self.targets.values(), strict=True)
        )
        print_table(["measure", "target", *columns], rows)
        for failure in self.failures:
            console.print(f"FAILED: {failure}")


@dataclass(frozen=True)
class Trial:
    """What one run of a benchmark is asked for, and the column that takes its figures."""

    sheet: Sheet
    quick: bool
    policy: PolicyName = "qoeua"
    other: Path | None = None  # a folder into which another version is installed
    column: str = ""  # by default the policy

    def under(self, column: str) -> "Trial":
        return replace(self, column=column)

    def add(self, measure: str, value: float, *, most: float = inf, least: float = -inf) -> None:
        column, target = self.column or self.policy, _Target(most, least)
        self.sheet.rows.setdefault(measure, {})[column] = value
        self.sheet.targets[measure] = target
        note(f"  {measure}, {column}: {target.cell(value)}")  # the table may be an hour away

    def fail(self, text: str) -> None:
        self.sheet.failures.append(text)


def _machine() -> str:
    memory = psutil.virtual_memory().total / 2**30
    return f"{os.cpu_count()} {platform.machine()} cores, {memory:.0f} GiB, Python {platform.python_version()}"
