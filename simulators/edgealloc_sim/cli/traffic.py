"""The commands that make and play traffic: demo, generate and replay."""

import json
from collections.abc import Iterable
from pathlib import Path
from random import Random
from typing import Annotated

import typer

from edgealloc.cli.common import AsJson, BrokerUrl, Config, Prefix, console
from edgealloc.files.inventory import read_servers, write_servers
from edgealloc.settings.load import broker_of, load_settings
from edgealloc.system import runtime
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.cities import covered_spots, draw_servers, load_city
from edgealloc_sim.live import summary
from edgealloc_sim.live.demo import demo as run_demo
from edgealloc_sim.live.player import Pace, Target
from edgealloc_sim.live.replay import replay as run_replay
from edgealloc_sim.traces import scenarios, tables
from edgealloc_sim.traces.placing import place_servers
from edgealloc_sim.traces.scenarios import Life, Scenario
from edgealloc_sim.traces.times import TimeOptions
from edgealloc_sim.traces.trace import TraceEvent, read_trace, servers_beside, write_trace

from .options import Eua, Seed


def demo(
    duration: Annotated[float | None, typer.Option(metavar="SECONDS", min=0.1, help="Default: until Ctrl-C.")] = None,
    users: Annotated[int, typer.Option(metavar="N", min=1, help="Users present on average.")] = 1000,
    policy: Annotated[str, typer.Option(metavar="NAME", help="qoeua, steady, max-qoe or max-served.")] = "qoeua",
    eua: Eua = None,
    seed: Seed = 0,
) -> None:
    """Run a broker, the daemon and a living city, with a live map."""
    if not runtime.run(run_demo(load_city(eua), users, load_settings(policy=policy), duration, seed)):
        raise typer.Exit(1)


def _named_columns(pairs: list[str], fields: Iterable[str]) -> dict[str, str]:
    named = {field.strip(): header for field, _, header in (pair.partition("=") for pair in pairs)}
    if not all(named.values()) or named.keys() - set(fields):
        raise EdgeallocError(f"--column: write FIELD=HEADER, where FIELD is one of {', '.join(fields)}")
    return named


def generate(
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The trace.")] = Path("trace.jsonl"),
    scenario: Annotated[Scenario, typer.Option(help="mixed has some of each of the others.")] = Scenario.churn,
    users: Annotated[int, typer.Option(metavar="N", min=1, help="Users present on average.")] = 500,
    duration: Annotated[float, typer.Option(metavar="SECONDS", min=1, max=1e9, help="Length of the trace.")] = 60,
    stay: Annotated[float, typer.Option(metavar="SECONDS", min=0.01, help="Mean length of stay.")] = 30,
    sites: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Servers to draw (default 62), or to place over a table.")
    ] = None,
    capacity: Annotated[float, typer.Option(metavar="N", min=0, max=1e6, help="Their mean capacity.")] = 35,
    servers: Annotated[Path | None, typer.Option(metavar="CSV", help="Use these servers instead.")] = None,
    gateways: Annotated[int, typer.Option(metavar="N", min=1, max=1000, help="Gateways to share the users.")] = 8,
    visits: Annotated[
        Path | None, typer.Option(metavar="CSV", help="A table of visits, in place of a scenario.")
    ] = None,
    fixes: Annotated[Path | None, typer.Option(metavar="CSV", help="A table of GPS fixes, likewise.")] = None,
    column: Annotated[
        list[str] | None, typer.Option(metavar="FIELD=HEADER", help="Name a column that is not guessed; repeatable.")
    ] = None,
    day_first: Annotated[bool | None, typer.Option("--day-first/--month-first", help="How to read 01/02/2026.")] = None,
    timezone: Annotated[str | None, typer.Option(metavar="NAME", help="For times that have no zone.")] = None,
    time_unit: Annotated[str | None, typer.Option(metavar="UNIT", help="For numbers: s, ms, us, ns or days.")] = None,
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
    inputs = {path.resolve() for path in (visits, fixes) if path}
    if out.resolve() in inputs | {servers and servers.resolve()} or servers_beside(out).resolve() in inputs:
        raise EdgeallocError(f"--out {out} would overwrite an input; choose another name")
    specs = read_servers(servers, settings) if servers else None
    events: Iterable[TraceEvent]
    if source := visits or fixes:
        options = TimeOptions(day_first, timezone, time_unit)
        named = _named_columns(column or [], tables.VISITS if visits else tables.FIXES)
        if visits:
            steps = tables.read_visits(source, named, options, settings.encoding)
        else:
            steps = tables.read_fixes(source, named, options, settings.encoding, gap)
        events = list(tables.to_events(steps, gateways))
        specs = specs or place_servers(events, sites, capacity, settings, random)
        origin, duration = f"{source}", events[-1].t
    else:
        city = load_city(eua, sites or 0)
        specs = specs or draw_servers(city, random, sites or 62, capacity, settings.model())
        life = Life(scenario, users, duration, stay, gateways)
        events, origin = scenarios.events(life, specs, covered_spots(city, specs), random), f"{scenario}, {city.name}"
    out.parent.mkdir(parents=True, exist_ok=True)
    count = write_trace(out, events)
    if not (servers and servers.resolve() == servers_beside(out).resolve()):
        write_servers(servers_beside(out), specs, settings.model())
    print(f"{out}: {count} events over {duration:.0f} s ({origin})\n{servers_beside(out)}: {len(specs)} servers")
    print(
        f"Next: edgealloc-sim replay {out} --own-daemon" + (f" --speed {duration / 30:.0f}" if duration > 120 else "")
    )


def replay(
    trace: Path,
    servers: Annotated[Path | None, typer.Option(metavar="CSV", help="Default: the file beside the trace.")] = None,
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
    broker: BrokerUrl = None,
    prefix: Prefix = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Play a trace against a running daemon, and audit the result. Exit 1 if the audit fails."""
    if (speed is not None) + (rate is not None) + flat_out > 1:
        raise EdgeallocError("give only one of --speed, --rate and --flat-out")
    if (broker or prefix or regions) if own_daemon else policy:
        raise EdgeallocError("--policy goes with --own-daemon, and --broker, --prefix and --regions without it")
    settings, events = load_settings(config, broker=broker, prefix=prefix, policy=policy), read_trace(trace)
    specs, first = read_servers(servers or servers_beside(trace), settings), events[0].t
    pace: Pace = None if flat_out else lambda number, event: number / rate if rate else (event.t - first) / (speed or 1)
    target = None if own_daemon else Target(broker_of(settings), settings.prefix, regions)
    figures = runtime.run(run_replay(target, events, specs, settings, pace, batch, patience))
    print(json.dumps(figures, indent=2)) if as_json else console.print(summary.shown(figures))
    if not figures["audit"]["passed"]:
        raise typer.Exit(1)
