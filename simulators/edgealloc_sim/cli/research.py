"""The commands that compare and measure: solve, experiment and bench."""

import json
import os
from enum import StrEnum
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from edgealloc.cli.common import AsJson, Config, console
from edgealloc.core.policies import POLICIES
from edgealloc.files.table import write_table
from edgealloc.startup.load import load_settings
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.cities import load_city
from edgealloc_sim.offline import approaches
from edgealloc_sim.offline.problem import Problem, Solution, load_problem
from edgealloc_sim.progress import print_table

from .options import Eua, Seed, check_output

Approaches = Annotated[
    list[str] | None,
    typer.Option("--approach", metavar="NAME", help=f"{', '.join(approaches.APPROACHES)} or all; repeatable."),
]
TimeLimit = Annotated[float, typer.Option(metavar="SECONDS", min=0.001, help="For each exact solve.")]


def _approaches(given: list[str]) -> list[str]:
    names = [name for each in given for name in (approaches.APPROACHES if each == "all" else each.split(","))]
    for name in names:
        if name not in approaches.APPROACHES:
            raise EdgeallocError(f"--approach: {approaches.unknown_approach(name)}")
    return list(dict.fromkeys(names))


def _result(problem: Problem, name: str, solution: Solution) -> dict[str, Any]:
    return {
        "approach": name,
        "total_qoe": round(solution.total_qoe, 6),
        "value": round(solution.value, 6),
        "served": solution.served,
        "users": len(problem.users),
        "levels": dict(zip(problem.levels, solution.level_counts, strict=True)),
        "cpu_s": solution.cpu_s,
        "proven": solution.proven,
        "gap": solution.gap,
        "assignments": [
            {"user": user, "server": p and problem.servers[p[0]], "level": p and problem.levels[p[1]]}
            for user, p in zip(problem.users, solution.placements, strict=True)
        ],
    }


def _cells(r: dict[str, Any]) -> list[object]:
    proof = "" if r["proven"] is None else "proven" if r["proven"] else f"not proven, gap {r['gap']:.2%}"
    totals = f"{r['total_qoe']:.2f}", f"{r['value']:.2f}", f"{r['served']} ({r['served'] / r['users']:.1%})"
    return [r["approach"], *totals, *r["levels"].values(), f"{r['cpu_s'] * 1000:.1f} ms", proof]


def solve(
    servers: Annotated[Path, typer.Option(metavar="CSV", help="Servers file.")],
    users: Annotated[Path, typer.Option(metavar="CSV", help="Users file.")],
    approach: Approaches = None,
    time_limit: TimeLimit = 60,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Write the assignments here.")] = None,
    seed: Seed = 0,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Allocate the users of a file offline, with qoeua unless other approaches are named."""
    names = _approaches(approach or ["qoeua"])
    if out and len(names) > 1:
        raise EdgeallocError("--out takes the assignments of one approach; name just one")
    check_output("--out", out, servers, users)
    problem = load_problem(servers, users, config)
    results = [_result(problem, n, approaches.solve(problem, n, seed=seed, time_limit=time_limit)) for n in names]
    if out:
        write_table(out, ["user", "server", "level"], (row.values() for row in results[0]["assignments"]))
    if as_json:
        for result in results:
            print(json.dumps(result))
        return
    print_table(["approach", "total QoE", "value", "served", *problem.levels, "CPU", "exact"], map(_cells, results))


class Experiment(StrEnum):
    """The experiments, by name."""

    paper = "paper"
    online = "online"
    quality = "quality"
    regions = "regions"
    steadiness = "steadiness"
    services = "services"
    rooms = "rooms"


def experiment(
    which: Annotated[Experiment, typer.Argument()] = Experiment.paper,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets the CSV files and plots.")] = Path("results"),
    draws: Annotated[int | None, typer.Option(metavar="N", min=1, help="Default: 100 for paper, else 10.")] = None,
    sets: Annotated[list[int] | None, typer.Option("--set", min=1, max=3, help="paper: only these sets.")] = None,
    approach: Approaches = None,
    slow_draws: Annotated[int, typer.Option(metavar="N", min=1, help="paper: the most draws for icsoc18.")] = 10,
    time_limit: TimeLimit = 5,
    trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="online: your trace, with its servers file.")
    ] = None,
    jobs: Annotated[int | None, typer.Option(metavar="N", min=1, help="Processes (default: all cores).")] = None,
    eua: Eua = None,
    seed: Seed = 0,
    config: Config = None,
) -> None:
    """Run an experiment.

    paper: the paper's three sets. online: one trace through the policies, against the optimum.
    quality: the policies after 5,000 events, against QoEUA from scratch and the optimum.
    regions: what splitting the city costs. steadiness: value and changes a stay, for users who differ.
    services: the same on services drawn at random, and for users who move. rooms: how many are served whole.
    """
    from edgealloc_sim.experiments import online, paper
    from edgealloc_sim.experiments.runner import Setup

    setup = Setup(load_city(eua), load_settings(config), seed, time_limit, out, jobs or os.cpu_count() or 1)
    out.mkdir(parents=True, exist_ok=True)
    console.print(f"Data: {trace or setup.city.name}." + ("" if eua or trace else " Give --eua DIR for the paper's."))
    if which == Experiment.paper:
        names = _approaches(approach or [name for name in approaches.APPROACHES if name != "steady"])
        paper.run(setup, sets or [1, 2, 3], names, draws or 100, slow_draws)
    elif which == Experiment.online:
        online.run(setup, trace)
    else:
        import_module(f"edgealloc_sim.experiments.{which}").run(setup, draws or 10)
    console.print(f"Results are in {out}.")


class Bench(StrEnum):
    """The benchmarks, by name."""

    all = "all"
    core = "core"
    growth = "growth"
    city = "city"
    broker = "broker"
    memory = "memory"
    stalls = "stalls"
    gateway = "gateway"
    faults = "faults"
    takeover = "takeover"
    histories = "histories"
    variants = "variants"
    cluster = "cluster"
    service = "service"
    beats = "beats"


def bench(
    which: Annotated[Bench, typer.Argument()] = Bench.all,
    policy: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only these policies.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Far smaller sizes: a check, not a measurement.")] = False,
    rounds: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="faults: for each broker (100). takeover: of each kind (5). histories: 10,000."
        ),
    ] = None,
    on: Annotated[
        list[str] | None, typer.Option(metavar="KIND", help="faults: only mosquitto, stock-mosquitto or nats.")
    ] = None,
    beside: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            exists=True,
            help="growth, city, variants, gateway, memory: another version, from pip install --target DIR.",
        ),
    ] = None,
    case: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="service: only true, understated, slow, noisy, hung, rush, two, empty or route."
        ),
    ] = None,
    chart: Annotated[Path | None, typer.Option(metavar="FILE.png", help="service: draw the README's chart.")] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Measure, on brokers and daemons that it starts on loopback.

    all is core, growth, city, broker, variants, cluster, gateway, memory and stalls.
    beats is the part of variants that sends heartbeats.
    service compares balancers in front of a running service, and needs nginx.
    faults, takeover and histories exit 1 if anything was lost.
    """
    from edgealloc_sim.bench import faults, histories, service, suite, takeover
    from edgealloc_sim.bench.sheet import Sheet, Trial
    from edgealloc_sim.lab.brokers import KINDS

    if unknown := {*(policy or ())} - {*POLICIES} or {*(on or ())} - {*KINDS}:
        raise EdgeallocError(f"{min(unknown)} is not a choice; see edgealloc-sim bench --help")
    trial = Trial(sheet := Sheet(), quick, other=beside and beside.resolve())
    if which == Bench.faults:
        rounds = rounds or (5 if quick else 100)
        sheet.title = f"{rounds} rounds of faults, seed {seed}"
        for kind in on or KINDS:
            suite.run(faults.measure, trial.under(kind), kind, rounds, seed)
    elif which == Bench.histories:
        rounds = rounds or (100 if quick else 10_000)
        sheet.title = f"{rounds:,} simulated histories, from seed {seed}"
        histories.measure(trial.under("histories"), range(seed, seed + rounds))
    elif which == Bench.service:
        check_output("--chart", chart)
        sheet.title = f"A service behind nginx, seed {seed}" + ", for the few seconds of --quick" * quick
        service.measure(trial, case or (), chart, seed)
    elif which == Bench.takeover:
        sheet.title = f"Standby, PostgreSQL and a NATS cluster, seed {seed}"
        suite.run(takeover.measure, trial.under("measured"), rounds or (1 if quick else 5), seed)
    else:
        sheet.title = "Speed and scale" + ", at the small sizes of --quick" * quick
        suite.speed(trial, which.value, [p for p in POLICIES if p in (policy or POLICIES)])
    if as_json:
        print(json.dumps(sheet.as_json(), indent=2))
    else:
        sheet.show()
    if sheet.failures:
        raise typer.Exit(1)
