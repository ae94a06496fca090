"""The command `edgealloc gateway`."""

from pathlib import Path
from typing import Annotated

import typer

from edgealloc.protocol.topics import id_problem
from edgealloc.startup.load import broker_of, load_settings
from edgealloc.system import runtime
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.net import is_loopback, parse_address

from .common import BrokerUrl, Config, Prefix

_TTL_S = 2
_POLLS_IN_IDLE = 4  # at least, so that a player that misses some has not left


def _path(example: str) -> object:
    return typer.Option(metavar="PATH", help=f"Where a message has it, such as {example}.")


def gateway(
    name: str,
    topic: Annotated[
        list[str] | None, typer.Option(metavar="PATTERN", help="Devices' topics, as owntracks/{user}/+; repeatable.")
    ] = None,
    user_field: Annotated[str | None, _path("device.uniqueId")] = None,
    lat_field: Annotated[str | None, _path("position.latitude")] = None,
    lon_field: Annotated[str | None, _path("position.longitude")] = None,
    time_field: Annotated[str | None, _path("position.fixTime")] = None,
    accuracy_field: Annotated[str | None, _path("position.accuracy")] = None,
    serve: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve /users, /rooms, /route and /steering here.")
    ] = None,
    declared_pathways: Annotated[
        bool, typer.Option("--declared-pathways", help="Steer among the playlist's own pathways, named after hosts.")
    ] = False,
    idle_s: Annotated[
        float, typer.Option(metavar="SECONDS", min=0.1, max=1e9, help="A user so long silent has left.")
    ] = 120,
    min_move_m: Annotated[float, typer.Option(metavar="METRES", min=0, max=1e9, help="Hold shorter moves back.")] = 10,
    max_users: Annotated[int, typer.Option(metavar="N", min=1, help="Further users are refused.")] = 200_000,
    ttl_s: Annotated[int | None, typer.Option(metavar="SECONDS", min=1, help="How often players ask (2).")] = None,
    state: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Its state (default: edgealloc-gateways/NAME.sqlite3).")
    ] = None,
    broker: BrokerUrl = None,
    prefix: Prefix = None,
    config: Config = None,
) -> None:
    """Run a gateway for devices that publish their position, or for backends and players that speak HTTP."""
    from edgealloc.gateway import serve as process
    from edgealloc.gateway.fixes import FieldPaths, Pattern

    settings = load_settings(config, broker=broker, prefix=prefix)
    paths = FieldPaths(user_field, lat_field, lon_field, time_field, accuracy_field)
    address = serve and parse_address(serve, "--serve")
    if problem := id_problem(name):
        raise EdgeallocError(f"the gateway's name {problem}")
    if not (topic or address):
        raise EdgeallocError("give --topic, --serve or both, to say where users come from")
    if any(paths) and not topic:
        raise EdgeallocError("the flags that name a field go with --topic")
    if declared_pathways and not address:
        raise EdgeallocError("--declared-pathways goes with --serve")
    if address and not is_loopback(address.host) and settings.http_token is None:
        raise EdgeallocError(f"--serve: {address} is beyond loopback; set EDGEALLOC_HTTP_TOKEN or http_token_file")
    if ttl_s and ttl_s * _POLLS_IN_IDLE > idle_s:
        raise EdgeallocError(
            "--ttl-s must be at most a quarter of --idle-s, or players would leave between two requests"
        )
    options = process.Options(
        name=name,
        idle_s=idle_s,
        min_move_m=min_move_m,
        most_users=max_users,
        patterns=[Pattern(text) for text in topic or ()],
        paths=paths,
        address=address or None,
        state=state or Path("edgealloc-gateways", f"{name}.sqlite3"),
        ttl_s=ttl_s or max(1, min(_TTL_S, int(idle_s / _POLLS_IN_IDLE))),
        declared_pathways=declared_pathways,
    )
    runtime.configure_logs(settings.log_level, settings.log_format)
    runtime.bound_collections()
    runtime.run(process.serve(options, settings, broker_of(settings)))
