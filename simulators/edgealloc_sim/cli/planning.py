"""The commands that answer a planner: simulate and plan."""

import json
import os
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from msgspec.structs import replace

from edgealloc.cli.common import AsJson, Config, console, named_numbers, table, warn_about
from edgealloc.core.model import Model
from edgealloc.core.policies import POLICIES
from edgealloc.files.inventory import plain
from edgealloc.files.servers import read_servers, write_servers
from edgealloc.startup.load import load_settings
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.experiments.runner import in_parallel
from edgealloc_sim.offline.rerun import policy_named
from edgealloc_sim.offline.strain import Strain
from edgealloc_sim.planning.demand import Demand
from edgealloc_sim.planning.plan import Plan, Planner
from edgealloc_sim.planning.report import report as report_page
from edgealloc_sim.planning.simulation import simulate_file
from edgealloc_sim.planning.wording import headline, in_words, percent
from edgealloc_sim.traces.survey import duration
from edgealloc_sim.traces.trace import checked_trace, read_trace, servers_beside

from .options import Capacity, TraceServers, check_output

_SMALL_TRACE_BYTES = 500_000  # starting processes would take longer than playing it


def simulate(
    trace: Path,
    servers: TraceServers = None,
    policy: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A policy, an approach or FILE.py:FUNCTION; repeatable.")
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page with charts and maps.")] = None,
    demand_factor: Annotated[
        float, typer.Option(metavar="X", min=0.01, max=100, help="True demands are so many times the stated ones.")
    ] = 1,
    slow: Annotated[
        list[str] | None, typer.Option(metavar="SERVER=SPEED", help="A slow server, as s7=0.5; repeatable.")
    ] = None,
    measured_load: Annotated[
        bool, typer.Option("--measured-load", help="With those two: servers report their load.")
    ] = False,
    capacity: Capacity = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Play a trace through the policies on its own clock, with no broker, and compare them."""
    for name in policy or ():
        policy_named(name)  # so that a slip is told before any long work
    size, servers = trace.stat().st_size, servers or servers_beside(trace)
    check_output("--report", report, trace, servers)
    settings = load_settings(config)
    specs = read_servers(servers, settings, any_sites=True, capacity=capacity)
    warn_about(settings)
    tasks = [(name,) for name in dict.fromkeys(policy or POLICIES)]
    speeds = named_numbers("--slow", slow or ())
    if unknown := speeds.keys() - {spec.id for spec in specs}:
        raise EdgeallocError(f"--slow: {min(unknown)} is not in {servers}")
    if not all(speed > 0 for speed in (demand_factor, *speeds.values())):
        raise EdgeallocError("--slow and --demand-factor need numbers above 0")
    if measured_load and demand_factor == 1 and not speeds:
        raise EdgeallocError(
            "--measured-load changes nothing while the figures are true; give --demand-factor or --slow"
        )
    strain = Strain(demand_factor, speeds, measured_load)
    play = partial(simulate_file, trace, specs, settings, strain=None if strain == Strain() else strain)
    if size < _SMALL_TRACE_BYTES or len(tasks) == 1:
        done = {task: play(task) for task in tasks}
    else:
        done = dict(in_parallel("policies", play, tasks[::-1], os.cpu_count() or 1))
    results = {str(task[0]): done[task] for task in tasks}
    if report:
        report.write_text(report_page(trace.name, specs, results), encoding="utf-8", errors="replace")
    if as_json:
        print(json.dumps({name: result.figures for name, result in results.items()}, indent=2))
        return
    words, rows = [in_words(result.figures) for result in results.values()], table("", *results)
    for name in words[0]:
        rows.add_row(name, *(each.get(name, "") for each in words))
    console.print(headline(done[tasks[0]].figures))
    if strain != Strain():
        slow_ones = "".join(f", {name} runs at {speed:g} of its speed" for name, speed in speeds.items())
        told = "report their load" if measured_load else "report no load"
        console.print(f"Demands are {demand_factor:g} times the stated ones{slow_ones}, and servers {told}.")
    console.print(rows)
    if report:
        console.print(f"The report is in {report}.")


def plan(
    trace: Path,
    served: Annotated[
        str, typer.Option(metavar="SHARE", help="Such as 0.99 or 99%, of users' time under some server.")
    ],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="CSV", help="Gets the whole servers file.")],
    level: Annotated[str | None, typer.Option(metavar="NAME", help="At this level or better. Default: any.")] = None,
    servers: TraceServers = None,
    policy: Annotated[str | None, typer.Option(metavar="NAME", help="Default: that of the settings, or qoeua.")] = None,
    from_nothing: Annotated[
        bool, typer.Option("--from-nothing", help="Keep the sites, and drop their capacity.")
    ] = False,
    capacity: Capacity = None,
    config: Config = None,
) -> None:
    """Find the least capacity to add for a goal, and prove it by simulation."""
    settings, share, servers = load_settings(config, policy=policy), _share(served), servers or servers_beside(trace)
    model = settings.model()
    names = [each.name for each in model.levels]
    if level is not None and level not in names:
        raise EdgeallocError(f"--level: {level} is not one of {', '.join(names)}")
    check_output("--out", out, trace, servers)
    events = read_trace(trace)
    specs = read_servers(servers, settings, any_sites=True, capacity=0 if from_nothing else capacity)
    if from_nothing:
        specs = [replace(spec, capacity=(0,) * len(spec.capacity)) for spec in specs]
    warn_about(settings)
    demand = Demand(
        checked_trace(events, specs, model), specs, settings, settings.policy, names.index(level or names[0])
    )
    del events
    try:
        found = Planner(demand, specs, share).plan()
        write_servers(out, found.seats.fleet(found.extra), model)
        console.print(
            f"Goal: {share * 100:g}% of users' time under some server "
            f"at {level or names[0]} or better, under {settings.policy}."
        )
        _show(found, model, "no capacity" if from_nothing else str(servers), out)
    finally:
        _show_uncovered(demand)


def _share(text: str) -> float:
    try:
        share = float(text.removesuffix("%").replace(",", ".")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = -1
    if not 0 < share <= 1:
        raise EdgeallocError(f"--served: give a share above 0 and up to 1, such as 0.99 or 99%, not {text}")
    return share


def _show(found: Plan, model: Model, start: str, out: Path) -> None:
    seats = found.seats
    if found.extra:
        added = {name: seats.added(name, found.extra[name]) for name in seats.servers if found.extra[name]}
        rows = table("add to", *model.resources, "seats", "what binds there")
        for name, amounts in added.items():
            cells = (f"+{plain(amount)}" if amount else "" for amount in amounts)
            growth = f"{seats.present[name]} to {seats.present[name] + found.extra[name]}"
            rows.add_row(name, *cells, growth, ", ".join(seats.binding(name)))
        rows.add_row(f"all {len(added)}", *(f"+{plain(sum(column))}" for column in zip(*added.values(), strict=True)))
        console.print(rows)
        console.print(f"Simulated: {percent(found.before)} with {start}, and {percent(found.after)} with {out}.")
    else:
        console.print(
            f"Nothing needs adding: simulated, it is {percent(found.before)} with {start}. {out} has the same servers."
        )
    tried = (
        f" (of the {found.spare_tried} least used that were tried)"
        if found.spare_tried < len(seats.servers) - len(found.extra)
        else ""
    )
    if found.spare:
        console.print(f"These could all be given up, and goal and coverage would hold{tried}: {', '.join(found.spare)}")
    else:
        console.print(f"No server could be given up{tried}.")


def _show_uncovered(demand: Demand) -> None:
    if not (total_s := sum(demand.uncovered.values())):
        return
    console.print(
        f"No capacity can help {percent(total_s / demand.present_s)} of users' time, "
        "which no server covers. Most of it is near:"
    )
    for place, seconds in sorted(demand.uncovered.items(), key=lambda pair: -pair[1])[:5]:
        console.print(
            f"  {f'{place[0]:.3f}, {place[1]:.3f}' if place else 'users who name no known server'}: {duration(seconds)}"
        )
