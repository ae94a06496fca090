"""The daemon and its HTTP side, from start to a clean stop."""

import asyncio
import contextlib
from collections.abc import Coroutine, Sequence
from typing import Any

import structlog

from edgealloc.core.model import ServerSpec
from edgealloc.service.daemon import Daemon
from edgealloc.service.reloader import Reloader, Sources
from edgealloc.settings.schema import Settings
from edgealloc.startup.load import broker_of, http_address
from edgealloc.store.opening import open_store
from edgealloc.system.runtime import hangup_signal, keep_collecting, keep_systemd_told, stop_signal, tell_systemd
from edgealloc.web.app import serving

log = structlog.get_logger()


def _beside(stack: contextlib.AsyncExitStack, work: Coroutine[Any, Any, None]) -> None:
    def report_end(task: "asyncio.Task[None]") -> None:
        if not task.cancelled() and task.exception():
            log.error("a task beside the daemon has stopped; this is a bug in edgealloc", exc_info=task.exception())

    task = asyncio.create_task(work)
    task.add_done_callback(report_end)
    stack.callback(task.cancel)


async def _reload_on(hung_up: asyncio.Event, reloader: Reloader) -> None:
    while await hung_up.wait():
        hung_up.clear()
        await reloader.reload()


async def serve(settings: Settings, servers: Sequence[ServerSpec] | None, sources: Sources) -> None:
    stopping, hung_up = asyncio.create_task(stop_signal().wait()), hangup_signal()
    daemon = Daemon(settings, servers, open_store(settings), broker_of(settings))
    reloader = Reloader(daemon, sources)
    async with contextlib.AsyncExitStack() as stack:
        await daemon.open(stack)
        if address := http_address(settings):
            await stack.enter_async_context(serving(daemon, reloader, address))
            log.info("serving the map", address=f"http://{address.reachable()}/")
        if settings.nats_admin:
            from edgealloc.mqtt.nats_cluster import look_after

            _beside(stack, look_after(settings.nats_admin, daemon.broker, daemon.distrust_broker))
        _beside(stack, _reload_on(hung_up, reloader))
        _beside(stack, keep_systemd_told(daemon.problem, lambda: daemon.standing_by))
        _beside(stack, keep_collecting())
        running = asyncio.create_task(daemon.run())
        await asyncio.wait([running, stopping], return_when=asyncio.FIRST_COMPLETED)
        tell_systemd("STOPPING=1")
        running.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await running
    log.info("stopped")
