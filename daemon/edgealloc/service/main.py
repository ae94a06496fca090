"""The daemon and its HTTP side, from start to a clean stop."""

import asyncio
import contextlib
from collections.abc import Sequence

import structlog

from edgealloc.core.model import ServerSpec
from edgealloc.settings.load import broker_of, http_address
from edgealloc.settings.schema import Settings
from edgealloc.store.opening import open_store
from edgealloc.system.runtime import stop_signal
from edgealloc.web.app import serving

from .daemon import Daemon

log = structlog.get_logger()


def _report_end(task: "asyncio.Task[None]") -> None:
    if not task.cancelled() and task.exception():
        log.error("looking after the NATS cluster has stopped; this is a bug in edgealloc", exc_info=task.exception())


async def serve(settings: Settings, servers: Sequence[ServerSpec] | None) -> None:
    stopping = asyncio.create_task(stop_signal().wait())
    daemon = Daemon(settings, servers, open_store(settings), broker_of(settings))
    async with contextlib.AsyncExitStack() as stack:
        await daemon.open(stack)
        if address := http_address(settings):
            await stack.enter_async_context(serving(daemon, address))
            log.info("serving the map", address=f"http://{address.reachable()}/")
        if settings.nats_admin:
            from edgealloc.mqtt.nats_cluster import look_after

            looking = look_after(settings.nats_admin, broker_of(settings), daemon.distrust_broker)
            task = asyncio.create_task(looking)
            task.add_done_callback(_report_end)
            stack.callback(task.cancel)
        running = asyncio.create_task(daemon.run())
        await asyncio.wait([running, stopping], return_when=asyncio.FIRST_COMPLETED)
        running.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await running
    log.info("stopped")
