"""The commands and their flags. Each imports what it needs when it runs, so that all start quickly."""

import contextlib
import json
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from edgealloc.core.model import ServerSpec
from edgealloc.files.servers import read_inventory, read_servers
from edgealloc.settings.schema import EMBEDDED_ADDRESS, Settings, is_postgres
from edgealloc.startup.load import check_exposure, load_settings, settings_file
from edgealloc.system import runtime
from edgealloc.system.errors import EdgeallocError

from . import remote, report
from .agent import agent
from .common import AsJson, BrokerUrl, Config, Http, Prefix, console, counted, make_app, run_app, warn_about
from .gateway import gateway
from .scale import scale

app = make_app(
    "Allocate users to edge servers, live, over MQTT. Flags beat EDGEALLOC_* variables, which beat the settings file."
)

Servers = Annotated[Path | None, typer.Option(metavar="CSV", help="Servers file.")]
Policy = Annotated[str | None, typer.Option(metavar="NAME", help="qoeua (default), steady, max-qoe or max-served.")]
State = Annotated[
    str | None, typer.Option(metavar="DIR|URL", help="A directory (default: edgealloc-state), or postgresql://...")
]
Listen = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help=f"The embedded broker (default: {EMBEDDED_ADDRESS}).")
]


class Action(StrEnum):
    """What an operator can do to a server."""

    cordon = "cordon"
    drain = "drain"
    up = "up"
    down = "down"
    park = "park"
    remove = "remove"


def _servers(settings: Settings) -> list[ServerSpec] | None:
    return read_servers(Path(settings.servers), settings) if settings.servers else None


@app.command()
def run(
    config: Config = None,
    broker: BrokerUrl = None,
    servers: Servers = None,
    prefix: Prefix = None,
    policy: Policy = None,
    state: State = None,
    http: Http = None,
    listen: Listen = None,
) -> None:
    """Run the daemon. With no --broker it starts the embedded one; --http off serves no HTTP."""
    runtime.ignore_hangups()
    from edgealloc.service.reloader import Sources

    from .serve import serve

    def read_settings() -> Settings:
        settings = load_settings(
            config, broker=broker, servers=servers, prefix=prefix, policy=policy, state=state, http=http, listen=listen
        )
        check_exposure(settings)
        return settings

    settings = read_settings()
    runtime.configure_logs(settings.log_level, settings.log_format)
    runtime.bound_collections()
    specs = _servers(settings)
    warn_about(settings)
    runtime.run(serve(settings, specs, Sources(settings_file(config), read_settings, _servers)))


@app.command()
def check(
    config: Config = None,
    broker: BrokerUrl = None,
    servers: Servers = None,
    prefix: Prefix = None,
    policy: Policy = None,
    state: State = None,
    http: Http = None,
    listen: Listen = None,
    users: Annotated[Path | None, typer.Option(metavar="CSV", help="Also check a users file.")] = None,
    connect: Annotated[bool, typer.Option("--connect", help="Also try the broker and the database.")] = False,
) -> None:
    """Validate settings and files without starting. Exit 1 if the daemon could not keep its promises."""
    settings = load_settings(
        config, broker=broker, servers=servers, prefix=prefix, policy=policy, state=state, http=http, listen=listen
    )
    check_exposure(settings)
    report.checked(settings, read_inventory(Path(settings.servers), settings) if settings.servers else None, users)
    if connect:
        from edgealloc.startup.checkup import check_up

        findings = runtime.run(check_up(settings))
        for finding in findings:
            console.print(f"{finding.verdict:5} {finding.subject}: {finding.text}", soft_wrap=True)
        if faults := [finding.subject for finding in findings if finding.verdict == "FAULT"]:
            raise EdgeallocError(f"the check found a fault in: {', '.join(faults)}")
    console.print("ok")


@app.command()
def reload(config: Config = None, http: Http = None) -> None:
    """Have the running daemon read its settings and servers file again, as SIGHUP does."""
    report.reloaded(remote.get(load_settings(config, http=http), "reload", method="POST"))


@app.command()
def asyncapi(config: Config = None, prefix: Prefix = None) -> None:
    """Print the protocol as an AsyncAPI 3 document, with a JSON Schema for every topic."""
    from edgealloc.protocol.contract import document

    print(json.dumps(document(load_settings(config, prefix=prefix)), indent=2))


@app.command()
def status(config: Config = None, http: Http = None, as_json: AsJson = False) -> None:
    """Show the running daemon's summary."""
    summary = remote.get(load_settings(config, http=http), "status")
    report.show(summary, report.status, as_json=as_json)


@app.command()
def explain(user: str, config: Config = None, http: Http = None, as_json: AsJson = False) -> None:
    """Show where a user is, and why."""
    answer = remote.get(load_settings(config, http=http), "users", id=user)
    report.show(answer, report.explanation, as_json=as_json)


@app.command()
def server(
    server: str,
    action: Annotated[Action | None, typer.Argument()] = None,
    config: Config = None,
    broker: BrokerUrl = None,
    prefix: Prefix = None,
    http: Http = None,
    wait: Annotated[bool, typer.Option("--wait", help="Follow a drain; exit 1 if users have nowhere to go.")] = False,
    as_json: AsJson = False,
) -> None:
    """Set a server's status. Park one that is switched off on purpose. With no action, show it and its users."""
    settings = load_settings(config, broker=broker, prefix=prefix, http=http)
    if wait and action not in (Action.drain, Action.park):
        raise EdgeallocError("--wait goes with drain or park")
    if wait and not as_json:
        print(f"{server}: draining {counted(remote.get(settings, 'servers', id=server)['users'], 'user')}", flush=True)
    if action == Action.remove and settings.http != "off":  # the daemon passes over an unknown one in silence
        try:
            with contextlib.suppress(remote.AwayError):
                remote.get(settings, "servers", id=server)
        except EdgeallocError as error:
            print(f"warning: {error}", file=sys.stderr)
    if action is not None:
        word = {"cordon": "cordoned", "drain": "draining", "park": "parked", "remove": "removed"}.get(action, action)
        runtime.run(remote.set_status(settings, server, word))
        if not wait:
            print(json.dumps({"id": server, "status": word}) if as_json else f"{server} is {word}")
            with contextlib.suppress(EdgeallocError):  # HTTP may be off, or out of reach
                if word == "up" and (still := report.hindrances(remote.get(settings, "servers", id=server))):
                    print(f"It takes no users yet, by its own word: {', '.join(still)}.", file=sys.stderr)
                if word == "parked" and (left := remote.get(settings, "servers", id=server)["users"]):
                    print(f"It still has {counted(left, 'user')}; --wait follows their moves.", file=sys.stderr)
            return
    details = (
        remote.follow_drain(settings, server, quiet=as_json) if wait else remote.get(settings, "servers", id=server)
    )
    report.show(details, report.server, as_json=as_json)
    if wait and details["users"]:
        raise EdgeallocError(f"{details['users']} left on {server} with nowhere to go; they move when that changes")


@app.command()
def backup(file: Path, config: Config = None, state: State = None, prefix: Prefix = None) -> None:
    """Write the state to one file. It is safe beside a running daemon."""
    from edgealloc.service.backup import backup

    console.print(f"wrote {backup(load_settings(config, state=state, prefix=prefix), file)} records to {file}")


@app.command()
def restore(file: Path, config: Config = None, state: State = None, prefix: Prefix = None) -> None:
    """Make a backup the state of a stopped daemon, on either store."""
    from edgealloc.service.backup import restore

    users, aside = restore(load_settings(config, state=state, prefix=prefix), file)
    console.print(f"restored {users} users from {file}" + (f"; the state before is kept in {aside}" if aside else ""))


@app.command("broker")
def run_broker(file: Path) -> None:
    """Run NATS on a configuration such as config/nats.conf, with each password variable taken exactly."""
    from edgealloc.startup.launch import run_nats

    run_nats(file)


@app.command("copy-state")
def copy_state(
    source: Annotated[Path, typer.Argument(metavar="DIR")],
    target: Annotated[str, typer.Argument(metavar="postgresql://...")],
    config: Config = None,
    prefix: Prefix = None,
) -> None:
    """Copy a stopped daemon's SQLite state into PostgreSQL, under the prefix."""
    from edgealloc.store.opening import copy_state

    if not is_postgres(target):
        raise EdgeallocError("the target must start with postgresql://")
    settings = load_settings(config, prefix=prefix, state=target)
    console.print(f"copied {copy_state(source, settings)} records for the prefix {settings.prefix}")


@app.command()
def split(
    regions: Annotated[int, typer.Option(metavar="K", min=1, help="How many regions.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets regions.json and a servers file for each region.")],
    servers: Servers = None,
    names: Annotated[str | None, typer.Option(metavar="A,B,...", help="Their names (default: r1,r2,...).")] = None,
    config: Config = None,
    prefix: Prefix = None,
) -> None:
    """Split a servers file into balanced regions, cutting where coverage overlaps least."""
    from edgealloc.regions.split import split_servers, write_regions

    settings = load_settings(config, servers=servers, prefix=prefix)
    specs = _servers(settings)
    if specs is None:
        raise EdgeallocError("give the servers file with --servers")
    if unplaced := [spec.id for spec in specs if spec.disc is None]:
        raise EdgeallocError(f"regions are cut by position, and {unplaced[0]} has none")
    parts, cut = split_servers(specs, regions, settings.model())
    chosen = [name.strip() for name in names.split(",")] if names else [f"r{i + 1}" for i in range(regions)]
    write_regions(out, parts, chosen, settings)
    report.split(settings, out, dict(zip(chosen, parts, strict=True)), cut)


app.command()(gateway)
app.command()(agent)
app.command()(scale)


def main() -> None:
    run_app(app, "edgealloc")
