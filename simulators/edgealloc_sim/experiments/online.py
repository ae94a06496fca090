"""One trace through the policies, sampled over time against the exact optimum."""

from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean

from edgealloc.cli.common import console
from edgealloc.core.policies import POLICIES
from edgealloc.files.servers import read_servers
from edgealloc_sim.offline.approaches import solve
from edgealloc_sim.offline.problem import Problem
from edgealloc_sim.offline.run import Run
from edgealloc_sim.progress import print_table
from edgealloc_sim.traces import scenarios
from edgealloc_sim.traces.trace import checked_trace, read_trace, servers_beside

from . import plots
from .runner import Result, Setup, in_parallel, stretches

_SAMPLES = 60
_STORY = "churn and commuters; a crowd arrives at 100 s; 6 of 62 servers are down until 200 s"


def _optimum(time_limit: float, task: tuple[float, Problem]) -> Result:
    t, problem = task
    best = solve(problem, "optimal", time_limit=time_limit)
    return _row(t, "optimal", len(problem.users), best.total_qoe, best.served, None) | {"proven": best.proven}


def _row(t: float, policy: str, users: int, qoe: float, served: int, moves: float | None) -> Result:
    share = served / users if users else None
    return {"t": t, "policy": policy, "users": users, "total_qoe": qoe, "served_share": share, "moves_per_event": moves}


def run(setup: Setup, trace: Path | None) -> None:
    model, random = setup.settings.model(), setup.random("online")
    if trace:
        events, servers = read_trace(trace), read_servers(servers_beside(trace), setup.settings)
        events = list(checked_trace(events, servers, model))
        title = trace.name
    else:
        servers, spots = setup.city_servers(random, 62)
        life = scenarios.Life(scenarios.Scenario.mixed, 500, 300, 60, 1)
        events = list(scenarios.events(life, servers, spots, random))
        title = f"{setup.city.name}: {_STORY}"
    runs = {policy: Run(setup.settings, policy, servers) for policy in POLICIES}
    rows, problems, first, last = [], [], events[0].t, events[-1].t
    for t, stretch in stretches(events, [*(first + (last - first) * n / _SAMPLES for n in range(1, _SAMPLES)), last]):
        for each, event in product(runs.values(), stretch):
            each.play(event)
        for policy, each in runs.items():
            now, moves = each.allocator, each.moves / max(1, len(stretch))
            rows.append(_row(t, policy, len(now.users), now.total_qoe, now.served, moves) | {"proven": None})
            each.moves = 0
        problems.append((t, runs["qoeua"].problem()))
    solved = in_parallel("optimum", partial(_optimum, setup.time_limit), problems, setup.jobs)
    optima = {t: row for (t, _), row in solved}
    rows = sorted([*optima.values(), *rows], key=lambda row: row["t"])
    for row in rows:
        best = optima[row["t"]]["total_qoe"]
        row["of_optimum"] = row["total_qoe"] / best if best else None
    setup.write("online", rows)
    plots.online(setup.out / "online.png", title, rows)

    def mean(name: str, measure: str) -> str:
        values = [row[measure] for row in rows if row["policy"] == name and row[measure] is not None]
        return f"{fmean(values):.4f}" if values else ""

    measures = {"of_optimum": "QoE / optimum", "served_share": "served share", "moves_per_event": "moves per event"}
    lines = ([name, *(mean(name, measure) for measure in measures)] for name in ("optimal", *POLICIES))
    print_table(["mean over time", *measures.values()], lines)
    console.print(f"The optimum is proven at {sum(row['proven'] for row in optima.values())} of {len(optima)} times.")
