"""The command `edgealloc scale`."""

import asyncio
import contextlib
import math
import shlex
import shutil
from functools import partial
from typing import TYPE_CHECKING, Annotated

import structlog
import typer

from edgealloc.settings.schema import Settings
from edgealloc.startup.load import broker_of, load_settings
from edgealloc.system import runtime
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.net import Address

from . import remote
from .common import BrokerUrl, Config, Http, Prefix, address_to_serve, console, seconds

if TYPE_CHECKING:
    from edgealloc.scaling.scaler import Scaler


def _words(flag: str, command: str | None) -> list[str]:
    try:
        words = shlex.split(command or "")
    except ValueError as error:
        raise EdgeallocError(f"{flag}: {str(error).lower()}") from None
    if not words:
        raise EdgeallocError(f"give {flag} a command; or neither command, with --dry-run or --serve")
    if shutil.which(words[0]) is None:
        raise EdgeallocError(f"{flag}: {words[0]!r} is no program that can be run")
    if "$EDGEALLOC_SCALE_SERVER" in shlex.join(words).replace("${", "$") and not {"-c", "-ec", "-lc"} & {*words}:
        structlog.get_logger().warning(f"{flag} is run without a shell; to fill in the variable, use sh -c '...'")
    return words


def scale(
    level: Annotated[str, typer.Option(metavar="NAME", help="The level that every user should be able to have.")],
    start: Annotated[str | None, typer.Option(metavar="CMD", help="Starts $EDGEALLOC_SCALE_SERVER.")] = None,
    stop: Annotated[str | None, typer.Option(metavar="CMD", help="Stops it. Both must be safe to repeat.")] = None,
    every_s: Annotated[float, seconds("Between two looks. A stop needs ten that agree.", 0.01)] = 30,
    boot_s: Annotated[float, seconds("A usual boot. A command or a boot may take twice as long.", 0.01)] = 180,
    spare: Annotated[float, typer.Option(metavar="SHARE", min=0, max=10, help="For users still to come.")] = 0.15,
    serve: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Serve /metrics here.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print what it would do now and why, and exit.")] = False,
    config: Config = None,
    broker: BrokerUrl = None,
    prefix: Prefix = None,
    http: Http = None,
) -> None:
    """Keep only the servers running that the users need: start parked ones, and drain, stop and park spare ones."""
    settings, commands = load_settings(config, broker=broker, prefix=prefix, http=http), {}
    if math.isnan(every_s + boot_s + spare):
        raise EdgeallocError("--every-s, --boot-s and --spare must be numbers")
    if start is not None or stop is not None or not (serve or dry_run):
        commands = {"start": _words("--start", start), "stop": _words("--stop", stop)}
    from edgealloc.scaling.claims import Channel
    from edgealloc.scaling.decider import Rules
    from edgealloc.scaling.scaler import Scaler

    channel = Channel(broker_of(settings), settings.prefix, partial(remote.get, settings))
    scaler = Scaler(channel, level, Rules(boot_s, spare, every_s), commands)
    runtime.bound_collections()  # a large look is a million small objects
    if dry_run:
        for line in runtime.run(scaler.dry_run()):
            console.print(line, soft_wrap=True)
    else:
        runtime.configure_logs(settings.log_level, settings.log_format)
        runtime.run(_serve(scaler, settings, address_to_serve(serve, settings)))


async def _serve(scaler: "Scaler", settings: Settings, address: Address | None) -> None:
    from edgealloc.system.http import listening
    from edgealloc.system.metrics_site import metrics_site

    stop = runtime.stop_signal()
    with contextlib.suppress(remote.AwayError):  # it is waited for, but a wrong level or token ends the command
        await scaler.look()
    async with contextlib.AsyncExitStack() as stack, asyncio.TaskGroup() as group:
        if address:
            app = metrics_site(scaler, settings.http_token.text if settings.http_token else None)
            await stack.enter_async_context(listening(app, address, "give --serve another port"))
        running = group.create_task(scaler.run())
        await stop.wait()
        running.cancel()
