"""The command `edgealloc agent`."""

import math
from functools import partial
from typing import Annotated
from urllib.parse import urlsplit

import structlog
import typer

from edgealloc.startup.load import broker_of, load_settings
from edgealloc.system import runtime
from edgealloc.system.errors import EdgeallocError

from .common import BrokerUrl, Config, Prefix, address_to_serve, named_numbers, named_values, seconds


def _check_url(flag: str, url: str) -> None:
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return
    except ValueError:
        pass
    raise EdgeallocError(f"{flag}: give {'cpu, or ' * (flag == '--load-from')}an address such as http://HOST:PORT/PATH")


def agent(
    name: str,
    capacity: Annotated[
        str | None, typer.Option(metavar="cpu=4,ram=16", help="What it carries; needless if the servers file has it.")
    ] = None,
    endpoint: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Where its users connect.")] = None,
    lat: Annotated[float | None, typer.Option(metavar="DEGREES", help="The centre of its coverage.")] = None,
    lon: Annotated[float | None, typer.Option(metavar="DEGREES")] = None,
    radius_m: Annotated[float | None, typer.Option(metavar="METRES")] = None,
    label: Annotated[list[str] | None, typer.Option(metavar="KEY=VALUE", help="For users' terms; repeatable.")] = None,
    heartbeat_s: Annotated[float, seconds("How often it checks and reports.", 0.01)] = 5,
    drain_s: Annotated[float, seconds("On SIGTERM, wait up to so long for its users to move.")] = 30,
    probe: Annotated[str | None, typer.Option(metavar="URL", help="Answers under 400 while the service works.")] = None,
    load_from: Annotated[str | None, typer.Option(metavar="cpu|URL", help="The CPU, or a Prometheus page.")] = None,
    load_metric: Annotated[str | None, typer.Option(metavar="NAME", help="The gauge or counter on that page.")] = None,
    load_full: Annotated[float, typer.Option(metavar="N", help="Its value, or growth a second, at saturation.")] = 1,
    serve: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Serve /admit and /metrics here.")] = None,
    rate: Annotated[
        str | None, typer.Option(metavar="low=5,high=25", help="Requests a second that /admit allows a user, by level.")
    ] = None,
    broker: BrokerUrl = None,
    prefix: Prefix = None,
    config: Config = None,
) -> None:
    """Run beside a service: register its server, and report its health and its load."""
    from edgealloc.agent import serve as process
    from edgealloc.agent.meters import CpuMeter, Meter, PageMeter
    from edgealloc.client import Server

    settings = load_settings(config, broker=broker, prefix=prefix)
    address = address_to_serve(serve, settings)
    rates = named_numbers("--rate", rate.split(",")) if rate else {}
    if not all(rates.values()) or (rates and not address):
        raise EdgeallocError("--rate needs numbers above 0, and goes with --serve")
    if probe is not None:
        _check_url("--probe", probe)
    if math.isnan(heartbeat_s + drain_s) or not 0 < load_full < math.inf:
        raise EdgeallocError("--heartbeat-s and --drain-s must be numbers, and --load-full one above 0")
    meter: Meter | None = CpuMeter() if load_from == "cpu" else None
    if load_from is not None and meter is None:
        _check_url("--load-from", load_from)
        if not load_metric:
            raise EdgeallocError("--load-from with an address needs --load-metric, to say which metric is the load")
        try:
            meter = PageMeter(load_from, load_metric, load_full)
        except ValueError:
            raise EdgeallocError('--load-metric: write it as NAME, or as NAME{LABEL="VALUE"}') from None
    elif load_metric or load_full != 1:
        raise EdgeallocError("--load-metric and --load-full go with --load-from URL")
    make_server = partial(
        Server,
        name,
        broker_of(settings),
        prefix=settings.prefix,
        capacity=None if capacity is None else named_numbers("--capacity", capacity.split(",")),
        endpoint=endpoint,
        lat=lat,
        lon=lon,
        radius_m=radius_m,
        labels=named_values("--label", label) if label else None,
        heartbeat_s=heartbeat_s,
        drain_s=drain_s,
    )
    token = settings.http_token.text if settings.http_token else None
    runtime.configure_logs(settings.log_level, settings.log_format)
    if endpoint is not None and "/" in endpoint:
        structlog.get_logger().warning("--endpoint is not HOST:PORT, so a proxy cannot send requests there")
    if probe and endpoint is None:
        structlog.get_logger().warning("without --endpoint, a proxy needs one from the servers file")
    runtime.run(process.serve(process.Options(make_server, heartbeat_s, probe, meter, address, token, rates)))
