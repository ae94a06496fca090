"""Runs independent draws on all cores, and keeps each finished one for the next run."""

import hashlib
import json
import multiprocessing
import signal
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from itertools import pairwise
from pathlib import Path
from random import Random
from typing import Any, TypeVar

from edgealloc.core.model import ServerSpec
from edgealloc.files.table import write_table
from edgealloc.settings.schema import Settings
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.cities import PAPER_CAPACITY, City, Spot, covered_spots, draw_servers
from edgealloc_sim.progress import note, print_table, progress_bar
from edgealloc_sim.traces.trace import TraceEvent

Task = TypeVar("Task", bound=tuple[Any, ...])
Result = dict[str, Any]
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Setup:
    """What all draws of an experiment share."""

    city: City
    settings: Settings
    seed: int
    time_limit: float
    out: Path
    jobs: int

    def random(self, *names: object) -> Random:
        return Random("/".join(map(str, (self.seed, *names))))

    def city_servers(self, random: Random, sites: int) -> tuple[list[ServerSpec], list[Spot]]:
        """Return servers of the paper's capacity, and the positions that they cover."""
        servers = draw_servers(self.city, random, sites, PAPER_CAPACITY, self.settings.model())
        return servers, covered_spots(self.city, servers)

    def report(self, name: str, rows: Sequence[Result], *, name_city: bool = True) -> None:
        """Write the rows to a file, and print them."""
        self.write(name, [{"data": self.city.name} | row for row in rows] if name_city else rows)
        print_table([column.replace("_", " ") for column in rows[0]], (row.values() for row in rows))

    def write(self, name: str, rows: Sequence[Result]) -> None:
        write_table(self.out / f"{name}.csv", rows[0], (map(row.get, rows[0]) for row in rows))

    def fingerprint(self) -> str:
        """Everything beside the task that a result depends on."""
        parts = self.city, self.settings.model(), self.settings.tuning(), self.seed, self.time_limit
        return hashlib.sha256(repr((parts, metadata.version("edgealloc"))).encode()).hexdigest()[:12]


def stretches(events: Sequence[TraceEvent], ends: Sequence[float]) -> Iterator[tuple[float, Sequence[TraceEvent]]]:
    """Yield each moment, with the events since the one before."""
    cuts = [0, *(bisect_right(events, end, key=lambda event: event.t) for end in ends)]
    return zip(ends, (events[first:last] for first, last in pairwise(cuts)), strict=True)


def _call(function: Callable[[Task], Outcome], task: Task) -> tuple[Task, Outcome]:
    return task, function(task)


def in_parallel(
    label: str, function: Callable[[Task], Outcome], tasks: Sequence[Task], jobs: int
) -> Iterator[tuple[Task, Outcome]]:
    if not tasks:
        return
    context = multiprocessing.get_context("spawn")
    with (
        context.Pool(min(jobs, len(tasks)), signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool,
        progress_bar(label, len(tasks)) as show,
    ):
        for done, pair in enumerate(pool.imap_unordered(partial(_call, function), tasks), start=1):
            show(done)
            yield pair


def run_draws(
    name: str, setup: Setup, function: Callable[[Setup, Task], Result], tasks: Sequence[Task]
) -> dict[Task, Result]:
    path = setup.out / f"{name}-{setup.fingerprint()}.jsonl"
    kept: dict[str, Result] = {}
    for line in path.read_text().split("\n") if path.exists() else ():
        try:
            key, result = json.loads(line)
        except ValueError:
            continue  # empty, or cut short by an interruption
        kept[key] = result
    missing = [task for task in dict.fromkeys(tasks) if repr(task) not in kept]
    if kept:
        note(f"{len(set(tasks)) - len(missing)} finished draws are taken from {path}")
    try:
        with path.open("a", buffering=1) as file:
            file.write("\n")
            for task, result in in_parallel(name, partial(function, setup), missing, setup.jobs):
                kept[repr(task)] = result
                file.write(json.dumps([repr(task), result]) + "\n")
    except KeyboardInterrupt:
        raise EdgeallocError(f"interrupted; finished draws are in {path}, and the same command goes on") from None
    return {task: kept[repr(task)] for task in tasks}
