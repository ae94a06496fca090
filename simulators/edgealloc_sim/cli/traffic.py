"""The commands that make and play traffic: demo, generate and replay."""

import json
from collections.abc import Iterable
from pathlib import Path
from random import Random
from typing import Annotated

import typer
from msgspec.structs import replace

from edgealloc.cli.common import AsJson, BrokerUrl, Config, Prefix, console, facts, warn_about, warnings_about
from edgealloc.core.model import Model, ServerSpec
from edgealloc.files.servers import read_servers, write_servers
from edgealloc.startup.load import broker_of, load_settings
from edgealloc.system import runtime
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.cities import City, covered_spots, draw_servers, load_city, sized_for, spots_under
from edgealloc_sim.live import summary
from edgealloc_sim.live.player import Pace, Target
from edgealloc_sim.planning.wording import INVENTED
from edgealloc_sim.traces import columns, scenarios
from edgealloc_sim.traces.fixes import fix_events, read_fixes
from edgealloc_sim.traces.intake import Intake
from edgealloc_sim.traces.matches import LOAD, USERS_A_SERVER
from edgealloc_sim.traces.placing import place_servers
from edgealloc_sim.traces.scenarios import Life, Scenario
from edgealloc_sim.traces.survey import Survey, intake_facts
from edgealloc_sim.traces.times import TimeOptions
from edgealloc_sim.traces.trace import TraceEvent, servers_beside, write_trace
from edgealloc_sim.traces.traffic import open_traffic
from edgealloc_sim.traces.visits import read_visits, visit_events

from .options import Capacity, Eua, Seed, Since, Trace, TraceServers, Until, check_output, stretch

_SITES = 62


def demo(
    duration: Annotated[float | None, typer.Option(metavar="SECONDS", min=0.1, help="Default: until Ctrl-C.")] = None,
    users: Annotated[int, typer.Option(metavar="N", min=1, help="Users present on average.")] = 1000,
    policy: Annotated[str | None, typer.Option(metavar="NAME", help="qoeua, steady, max-qoe or max-served.")] = None,
    config: Config = None,
    eua: Eua = None,
    seed: Seed = 0,
) -> None:
    """Run a broker, the daemon and a living city, with a live map."""
    from edgealloc_sim.live.demo import demo as run_demo  # aiohttp is slow to load, and most commands do without

    warn_about(settings := load_settings(config, policy=policy))
    if not runtime.run(run_demo(load_city(eua), users, settings, duration, seed)):
        raise typer.Exit(1)


def example(
    duration: Annotated[float, typer.Option(metavar="SECONDS", min=1, max=3600, help="How long it runs.")] = 60,
) -> None:
    """Put edgealloc and nginx in front of a small service, and show what a slow and a hung box do. It needs nginx."""
    from edgealloc_sim.service.example import example as run_example

    runtime.run(run_example(duration))


def _named_columns(pairs: list[str], fields: Iterable[str]) -> dict[str, str]:
    named = {field.strip(): header for field, _, header in (pair.partition("=") for pair in pairs)}
    if not all(named.values()) or named.keys() - set(fields):
        raise EdgeallocError(f"--column: write FIELD=HEADER or FIELD=NUMBER, where FIELD is one of {', '.join(fields)}")
    return named


def generate(
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The trace.")] = Path("trace.jsonl"),
    scenario: Annotated[
        Scenario, typer.Option(help="mixed has some churn, commute, flash and outage.")
    ] = Scenario.churn,
    users: Annotated[int, typer.Option(metavar="N", min=1, help="Users present on average.")] = 500,
    duration: Annotated[float, typer.Option(metavar="SECONDS", min=1, max=1e9, help="Length of the trace.")] = 60,
    stay: Annotated[float, typer.Option(metavar="SECONDS", min=0.01, help="Mean length of stay.")] = 30,
    sites: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Servers to draw (default 62), or to place over a table.")
    ] = None,
    capacity: Annotated[
        float | None,
        typer.Option(metavar="N", min=0, max=1e6, help="Their mean capacity, or that of listed sites without any."),
    ] = None,
    servers: Annotated[Path | None, typer.Option(metavar="CSV", help="Use these servers instead.")] = None,
    gateways: Annotated[int, typer.Option(metavar="N", min=1, max=1000, help="Gateways to share the users.")] = 8,
    visits: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of visits, or a folder, in place of a scenario.")
    ] = None,
    fixes: Annotated[
        Path | None, typer.Option(metavar="FILE", help="GPS fixes: a table, GPX, GeoJSON, .plt, FCD or a folder.")
    ] = None,
    column: Annotated[
        list[str] | None, typer.Option(metavar="FIELD=HEADER", help="Name a column, or give its number; repeatable.")
    ] = None,
    day_first: Annotated[bool | None, typer.Option("--day-first/--month-first", help="How to read 01/02/2026.")] = None,
    timezone: Annotated[str | None, typer.Option(metavar="NAME", help="For times that have no zone.")] = None,
    time_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="For numbers: s, ms, us, ns, min, h, days, hhmmss or hhmm.")
    ] = None,
    repeated_hour: Annotated[
        str | None,
        typer.Option(metavar="first|second", help="At the end of daylight saving, where the file does not tell."),
    ] = None,
    strict: Annotated[bool, typer.Option("--strict", help="Refuse a bad row instead of skipping it.")] = False,
    one_user: Annotated[bool, typer.Option("--one-user", help="All of a file's fixes are of one user.")] = False,
    terms: Annotated[
        bool, typer.Option("--terms", help="Give a scenario's users mixed priorities and levels.")
    ] = False,
    gap: Annotated[
        float, typer.Option(metavar="SECONDS", min=0, help="A user with no fix for so long has left.")
    ] = 300,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="For files that are not Unicode.")] = None,
    eua: Eua = None,
    seed: Seed = 0,
    config: Config = None,
) -> None:
    """Write a trace, and its servers file beside it, from a scenario or from your own table."""
    settings, random = load_settings(config, encoding=encoding), Random(seed)
    if visits and fixes:
        raise EdgeallocError("give --visits or --fixes, not both")
    check_output("--out", out, visits, fixes, servers)
    check_output("--out", servers_beside(out), visits, fixes)
    specs = read_servers(servers, settings, any_sites=True, capacity=capacity) if servers else None
    model, survey, invented = settings.model(), Survey(), specs is None
    levels, understood, warnings = [level.name for level in model.levels], dict[str, object](), list[str]()
    if source := visits or fixes:
        named = _named_columns(column or [], columns.VISITS if visits else columns.FIXES)
        times = TimeOptions(day_first, timezone, time_unit, repeated_hour)
        intake = Intake(source, named, times, settings.encoding, strict, levels, one_user)
        first, events = _from_files(intake, gateways, None if visits else gap)
        write_trace(out, survey.watch(events))
        del events
        specs, warnings = specs or place_servers(survey, sites, capacity, settings, random), intake.warnings
        origin, duration, understood = f"{source}", survey.seconds, intake_facts(intake, first, survey.seconds)
    else:
        life = Life(scenario, users, duration, stay, gateways, levels if terms else ())
        city, own = load_city(eua, sites or 0), specs is not None and eua is None
        specs = specs or _servers_for(life, city, sites, capacity, model, random)
        if any(spec.disc for spec in specs):
            events = scenarios.events(
                life, specs, spots_under(specs, random) if own else covered_spots(city, specs), random
            )
        else:
            events = scenarios.with_round_trips(scenarios.events(life, specs, city.spots, random), specs, random)
        write_trace(out, survey.watch(events))
        origin = f"{scenario}, {f'spread over {servers}' if own else city.name}"
    if invented:
        specs = [replace(spec, labels=tuple(sorted([*spec.labels, INVENTED]))) for spec in specs]
    if not (servers and servers.resolve() == servers_beside(out).resolve()):
        write_servers(servers_beside(out), specs, model)
    print(f"{out}: {survey.events} events over {duration:.0f} s ({origin})")
    seats = sum(model.limits(spec.capacity)[0] for spec in specs)
    print(f"{servers_beside(out)}: {len(specs)} servers, which hold {seats} users at {levels[0]}")
    if invented:
        print("These servers and their capacities are invented. Give yours with --servers, or use plan --from-nothing.")
    console.print(facts(understood | survey.facts(specs)))
    for warning in [*warnings, *warnings_about(settings)]:
        print(f"warning: {warning}")
    print(f"Next: edgealloc-sim simulate {out}{f' --config {config}' if config else ''} --report report.html")


def _servers_for(
    life: Life, city: City, sites: int | None, capacity: float | None, model: Model, random: Random
) -> list[ServerSpec]:
    if life.scenario != Scenario.matches:
        return draw_servers(city, random, sites or _SITES, capacity, model)
    # The paper's servers would hardly hold one room.
    drawn = draw_servers(city, random, sites or min(max(2, life.users // USERS_A_SERVER), _SITES), capacity, model)
    return sized_for(drawn, life.users / LOAD, model) if capacity is None else drawn


def _from_files(intake: Intake, gateways: int, gap_s: float | None) -> tuple[float, Iterable[TraceEvent]]:
    """Return the time of the first event, and the events. Without a gap, the rows are visits."""
    if gap_s is None:
        visits = read_visits(intake)
        return visits[0].start, visit_events(visits, gateways)
    tracks = read_fixes(intake, gap_s)
    return min(min(track.fixes[::3]) for track in tracks.values()), fix_events(tracks, gap_s, gateways)


def replay(
    trace: Trace,
    servers: TraceServers = None,
    since: Since = None,
    until: Until = None,
    speed: Annotated[float | None, typer.Option(metavar="X", min=1e-6, help="A multiple of recorded speed.")] = None,
    rate: Annotated[
        float | None, typer.Option(metavar="N", min=1e-6, help="A fixed number of events a second.")
    ] = None,
    flat_out: Annotated[bool, typer.Option("--flat-out", help="As fast as the broker takes them.")] = False,
    batch: Annotated[int, typer.Option(metavar="N", min=1, max=10_000, help="The most events in a message.")] = 1,
    patience: Annotated[float, typer.Option(metavar="SECONDS", min=0.1, help="How long silence may last.")] = 10,
    regions: Annotated[Path | None, typer.Option(metavar="FILE", help="A regions.json from edgealloc split.")] = None,
    own_daemon: Annotated[bool, typer.Option("--own-daemon", help="Start a throwaway daemon and broker.")] = False,
    policy: Annotated[str | None, typer.Option(metavar="NAME", help="The policy of --own-daemon.")] = None,
    capacity: Capacity = None,
    broker: BrokerUrl = None,
    prefix: Prefix = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Play a trace or a history against a running daemon, and audit the result. Exit 1 if the audit fails."""
    from edgealloc_sim.live.replay import replay as run_replay

    if (speed is not None) + (rate is not None) + flat_out > 1:
        raise EdgeallocError("give only one of --speed, --rate and --flat-out")
    if (broker or prefix or regions) if own_daemon else policy:
        raise EdgeallocError("--policy goes with --own-daemon, and --broker, --prefix and --regions without it")
    traffic = open_traffic(
        trace, servers, config, capacity, stretch(since, until), broker=broker, prefix=prefix, policy=policy
    )
    traffic.need_one_model()
    settings, events = traffic.settings, [event for event in traffic.sorted_events("") if event.type != "time"]
    if not events:
        raise EdgeallocError(f"{trace}: has no events to send")
    specs, first = traffic.servers, events[0].t
    pace: Pace = None if flat_out else lambda number, event: number / rate if rate else (event.t - first) / (speed or 1)
    target = None if own_daemon else Target(broker_of(settings), settings.prefix, regions)
    figures = runtime.run(run_replay(target, events, specs, settings, pace, batch, patience))
    print(json.dumps(figures, indent=2)) if as_json else console.print(summary.shown(figures))
    if not figures["audit"]["passed"]:
        raise typer.Exit(1)
