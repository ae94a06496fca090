"""The paper's three sets."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean, median
from typing import NamedTuple

from edgealloc.cli.common import console
from edgealloc_sim.cities import draw_problem
from edgealloc_sim.offline.approaches import solve
from edgealloc_sim.offline.problem import Problem, Solution
from edgealloc_sim.progress import print_table

from . import plots
from .runner import Result, Setup, run_draws
from .statistics import interval


class Point(NamedTuple):
    """One setting of the paper's experiments."""

    users: int
    servers_percent: int
    capacity: int


SETS = {
    1: ("users", "Users", [Point(users, 50, 35) for users in range(100, 1001, 100)]),
    2: ("servers_percent", "Servers in use (%)", [Point(500, percent, 35) for percent in range(10, 101, 10)]),
    3: ("capacity", "Mean capacity", [Point(500, 50, capacity) for capacity in range(15, 61, 5)]),
}


def _draw(setup: Setup, task: tuple[Point, int, tuple[str, ...]]) -> Result:
    point, draw, approaches = task
    random, servers = setup.random(*point, draw), len(setup.city.sites) * point.servers_percent // 100
    problem = draw_problem(setup.city, random, point.users, servers, point.capacity, setup.settings.model())
    seed = random.getrandbits(32)
    return {
        name: _measures(problem, solve(problem, name, seed=seed, time_limit=setup.time_limit)) for name in approaches
    }


def _measures(problem: Problem, solution: Solution) -> Result:
    users = len(problem.users)
    return {
        "total_qoe": solution.total_qoe,
        "served_share": solution.served / users,
        **{f"share_{name}": n / users for name, n in zip(problem.levels, solution.level_counts, strict=True)},
        "cpu_ms": solution.cpu_s * 1000,
        "proven": solution.proven,
        "gap": solution.gap,
        "passes": solution.passes,
    }


def _summary(point: Point, approach: str, draws: Sequence[Result]) -> Result:
    row: Result = {**point._asdict(), "approach": approach, "draws": len(draws)}
    for measure in draws[0]:
        values = [draw[measure] for draw in draws]
        if measure in ("proven", "gap", "passes"):
            row[measure] = None if values[0] is None else round(fmean(values), 4)
        else:
            row[measure], row[f"{measure}_ci95"] = (round(figure, 4) for figure in interval(values))
    return row | {"cpu_ms_median": round(median(draw["cpu_ms"] for draw in draws), 3)}


def run(setup: Setup, sets: Sequence[int], approaches: Sequence[str], draws: int, slow_draws: int) -> None:
    tasks = [
        (point, draw, tuple(name for name in approaches if name != "icsoc18" or draw < slow_draws))
        for point in dict.fromkeys(point for number in sets for point in SETS[number][2])
        for draw in range(draws)
    ]
    grouped = defaultdict(list)
    for (point, *_), results in run_draws("paper", setup, _draw, tasks).items():
        for approach, result in results.items():
            grouped[point, approach].append(result)
    for number in sets:
        axis, label, points = SETS[number]
        rows = [_summary(point, approach, grouped[point, approach]) for point in points for approach in approaches]
        setup.write(f"set{number}", [{"data": setup.city.name} | row for row in rows])
        cells = {(row[axis], row["approach"]): f"{row['total_qoe']:.0f}, {row['served_share']:.0%}" for row in rows}
        console.print(f"\nSet {number}: total QoE, served share")
        xs = [getattr(point, axis) for point in points]
        print_table([label, *approaches], ([x, *(cells[x, name] for name in approaches)] for x in xs))
        levels = [level.name for level in setup.settings.model().levels]
        plots.paper_set(setup.out / f"set{number}.png", f"Set {number}, {setup.city.name}", axis, label, rows, levels)
