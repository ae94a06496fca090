"""The commands that answer a planner: simulate, report and plan."""

import json
import os
import shlex
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from msgspec.structs import replace

from edgealloc.cli.common import AsJson, Config, console, named_numbers, seconds, table, warn_about
from edgealloc.core.model import Model
from edgealloc.core.policies import POLICIES
from edgealloc.files.inventory import plain
from edgealloc.files.servers import write_servers
from edgealloc.scaling.decider import Rules
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.experiments.runner import in_parallel
from edgealloc_sim.offline.rerun import policy_named
from edgealloc_sim.offline.strain import Strain
from edgealloc_sim.planning.demand import Demand
from edgealloc_sim.planning.plan import Plan, Planner
from edgealloc_sim.planning.recorded import assignments_of, recorded
from edgealloc_sim.planning.renting import scaling_for
from edgealloc_sim.planning.report import report as report_page
from edgealloc_sim.planning.simulation import Outcome, simulate_traffic
from edgealloc_sim.planning.wording import RECORDED, about_history, advice, finding, headline, percent, rows_in_words
from edgealloc_sim.progress import note
from edgealloc_sim.traces.history import History
from edgealloc_sim.traces.survey import duration
from edgealloc_sim.traces.trace import servers_beside
from edgealloc_sim.traces.traffic import AS_RUN, Recorded, open_traffic

from .options import Capacity, Page, Since, Trace, TraceServers, Until, check_output, stretch

_SMALL_TRACE_BYTES = 500_000  # starting processes would take longer than playing it


def simulate(
    trace: Trace,
    servers: TraceServers = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A policy, as-run, an approach or FILE.py:FUNCTION; repeatable."),
    ] = None,
    report: Page = None,
    since: Since = None,
    until: Until = None,
    demand_factor: Annotated[
        float, typer.Option(metavar="X", min=0.01, max=100, help="True demands are so many times the stated ones.")
    ] = 1,
    slow: Annotated[
        list[str] | None, typer.Option(metavar="SERVER=SPEED", help="A slow server, as s7=0.5; repeatable.")
    ] = None,
    measured_load: Annotated[
        bool, typer.Option("--measured-load", help="With those two: servers report their load.")
    ] = False,
    scale: Annotated[bool, typer.Option("--scale", help="Start and stop servers as edgealloc scale would.")] = False,
    level: Annotated[str | None, typer.Option(metavar="NAME", help="With --scale: the level to keep.")] = None,
    boot_s: Annotated[float, seconds("With --scale: how long a server takes to boot.")] = Rules.boot_s,
    spare: Annotated[float, typer.Option(metavar="SHARE", min=0, max=10, help="With --scale.")] = Rules.spare,
    capacity: Capacity = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Play a trace or a history through the policies on its own clock, with no broker, and compare them."""
    for name in set(policy or ()) - {AS_RUN}:
        policy_named(name)  # so that a slip is told before any long work
    check_output("--report", report, trace, servers or servers_beside(trace))
    traffic = open_traffic(trace, servers, config, capacity, stretch(since, until))
    warn_about(traffic.settings)
    history, facts = traffic.history if isinstance(traffic, Recorded) else None, list[str]()
    if AS_RUN in (policy or ()) and not history:
        raise EdgeallocError(f"--policy {AS_RUN} is for a history, and {trace} is none")
    speeds = named_numbers("--slow", slow or ())
    if unknown := speeds.keys() - {spec.id for spec in traffic.servers}:
        raise EdgeallocError(
            f"--slow: {min(unknown)} is not in {servers or (trace if history else servers_beside(trace))}"
        )
    if not all(speed > 0 for speed in (demand_factor, *speeds.values())):
        raise EdgeallocError("--slow and --demand-factor need numbers above 0")
    if strain := Strain(demand_factor, speeds, measured_load) if demand_factor != 1 or speeds else None:
        traffic.need_one_model()
        slow_ones = "".join(f", {name} runs at {speed:g} of its speed" for name, speed in speeds.items())
        told = "report their load" if measured_load else "report no load"
        facts.append(f"Demands are {demand_factor:g} times the stated ones{slow_ones}, and servers {told}.")
    elif measured_load:
        raise EdgeallocError(
            "--measured-load changes nothing while the figures are true; give --demand-factor or --slow"
        )
    scaling = scaling_for(traffic, level, Rules(boot_s, spare)) if scale else None
    if not scale and (level or Rules(boot_s, spare) != Rules()):
        raise EdgeallocError("--level, --boot-s and --spare go with --scale")
    reloaded = [AS_RUN] if history and len(history.policies) > 1 else []
    tasks = [(name,) for name in dict.fromkeys(policy or (*POLICIES, *reloaded))]
    play = partial(simulate_traffic, traffic, strain=strain, scaling=scaling)
    if len(tasks) == 1 or (not history and trace.stat().st_size < _SMALL_TRACE_BYTES):
        done = {task: play(task) for task in tasks}
    else:
        done = dict(in_parallel("policies", play, tasks[::-1], os.cpu_count() or 1))
    inputs = {"--servers": servers, "--capacity": capacity, "--config": config, "--from": since, "--to": until}
    results = {task[0]: done[task] for task in tasks}
    if history and (report or not as_json):
        results[RECORDED] = recorded(History(trace, history.start, history.end))
    if history and history.has_parked and servers and not scale:
        facts.append("Servers that were parked count as on; --scale would park them anew.")
    _tell(results, trace, inputs, facts, history, report, as_json=as_json)


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a history.")],
    report: Page = None,
    since: Since = None,
    until: Until = None,
    user: Annotated[str | None, typer.Option(metavar="ID", help="List this user's assignments instead.")] = None,
    as_json: AsJson = False,
) -> None:
    """Say what really happened, from the history that a daemon has recorded."""
    if user is not None and report:
        raise EdgeallocError("give --user or --report, not both")
    check_output("--report", report, folder)
    history = History(folder, *stretch(since, until), warn=note)
    if user is None:
        _tell(
            {RECORDED: recorded(history)},
            folder,
            {"--from": since, "--to": until},
            [],
            history,
            report,
            as_json=as_json,
        )
        return
    entries = assignments_of(history, user)
    if as_json:
        print(json.dumps({"user": user, "assignments": entries}, indent=2))
        return
    rows = table("at", "server", "level", "why")
    for each in entries:
        why = "; ".join(filter(None, [each["reason"], each["event"], each["because"]]))
        rows.add_row(each["at"], each["server"] or ("-" if each["left"] else "cloud"), each["level"] or "", why)
    console.print(rows if entries else f"{user} was not there.", *about_history(history), sep="\n")


def _tell(
    results: Mapping[str, Outcome],
    path: Path,
    flags: Mapping[str, Any],
    facts: list[str],
    history: History | None,
    page: Path | None,
    *,
    as_json: bool,
) -> None:
    """`flags` say what was played, so that the commands in the advice play the same."""
    inputs = shlex.join([str(path), *(f"{flag}={value}" for flag, value in flags.items() if value is not None)])
    facts = [
        headline(next(iter(results.values())).figures, history),
        *facts,
        *(about_history(history) if history else ()),
    ]
    if page:
        steps = advice(results, inputs, history)
        text = report_page(path.resolve().name, results, steps, facts, history)
        page.write_text(text, encoding="utf-8", errors="replace")
    if as_json:
        asked = {name: each.figures for name, each in results.items() if name != RECORDED or len(results) == 1}
        print(json.dumps(asked, indent=2))
        return
    header, *rows = rows_in_words(results)
    shown = table(*header)
    for row in rows:
        shown.add_row(*row)
    console.print("\n".join([*finding(results), *facts]))
    console.print(shown)
    if page:
        console.print(f"The report is in {page}.")


def plan(
    trace: Trace,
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
    since: Since = None,
    until: Until = None,
    capacity: Capacity = None,
    config: Config = None,
) -> None:
    """Find the least capacity to add for a goal, and prove it by simulation."""
    share, start = _share(served), servers or (trace if trace.is_dir() else servers_beside(trace))
    check_output("--out", out, trace, start)
    traffic = open_traffic(
        trace, servers, config, 0 if from_nothing else capacity, stretch(since, until), planning=True, policy=policy
    )
    settings, specs, model = traffic.settings, traffic.servers, traffic.settings.model()
    names = [each.name for each in model.levels]
    if level is not None and level not in names:
        raise EdgeallocError(f"--level: {level} is not one of {', '.join(names)}")
    if from_nothing:
        specs = [replace(spec, capacity=(0,) * len(spec.capacity)) for spec in specs]
    warn_about(settings)
    goal = names.index(level or names[0])
    demand = Demand(traffic.sorted_events(settings.policy), specs, settings, settings.policy, goal)
    try:
        found = Planner(demand, specs, share).plan()
        write_servers(out, found.seats.fleet(found.extra), model)
        console.print(
            f"Goal: {share * 100:g}% of users' time under some server "
            f"at {level or names[0]} or better, under {settings.policy}."
        )
        _show(found, model, "no capacity" if from_nothing else str(start), out)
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
    for place, spent_s in sorted(demand.uncovered.items(), key=lambda pair: -pair[1])[:5]:
        console.print(
            f"  {f'{place[0]:.3f}, {place[1]:.3f}' if place else 'users who name no known server'}: {duration(spent_s)}"
        )
