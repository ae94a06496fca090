"""The daemon and its HTTP side, from start to a clean stop."""

import asyncio
import contextlib
from collections.abc import Sequence

import structlog

from edgealloc.core.model import ServerSpec
from edgealloc.hugepages import keep_gathered
from edgealloc.runtime import stop_signal
from edgealloc.settings.load import broker_of, http_address
from edgealloc.settings.schema import Settings
from edgealloc.web.app import serving

from .daemon import Daemon

log = structlog.get_logger()


async def serve(settings: Settings, servers: Sequence[ServerSpec] | None) -> None:
    stopping = asyncio.create_task(stop_signal().wait())
    daemon = Daemon(settings, servers)
    async with contextlib.AsyncExitStack() as stack:
        await daemon.open(stack)
        if address := http_address(settings):
            await stack.enter_async_context(serving(daemon, address))
            log.info("serving the map", address=f"http://{address.reachable()}/")
        if settings.nats_admin:
            from edgealloc.mqtt.nats_cluster import look_after

            looking = look_after(settings.nats_admin, broker_of(settings), daemon.distrust_broker)
            stack.callback(asyncio.create_task(looking).cancel)
        stack.callback(asyncio.create_task(keep_gathered()).cancel)
        running = asyncio.create_task(daemon.run())
        await asyncio.wait([running, stopping], return_when=asyncio.FIRST_COMPLETED)
        running.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await running
    log.info("stopped")
