"""Reading the settings and the servers file again, for a daemon that runs."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

import structlog
from msgspec.structs import replace

from edgealloc.core.model import ServerSpec
from edgealloc.engine.reloading import LIVE
from edgealloc.settings.schema import Settings
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.runtime import configure_logs

from .daemon import Daemon

log = structlog.get_logger()
ReadServers = Callable[[Settings], Sequence[ServerSpec] | None]


class Reloader:
    """Applies a reload whole, or not at all."""

    def __init__(self, daemon: Daemon, read_settings: Callable[[], Settings], read_servers: ReadServers) -> None:
        self._daemon, self._read_settings, self._read_servers = daemon, read_settings, read_servers
        self._turn = asyncio.Lock()

    async def reload(self) -> dict[str, Any]:
        """Return what was applied and what needs a restart, or else the error. After an error nothing has changed."""
        async with self._turn:
            old = self._daemon.settings
            try:
                wanted = await asyncio.to_thread(self._read_settings)
                settings = replace(old, **{name: getattr(wanted, name) for name in LIVE})
                if old.http_token and not wanted.http_token and old.http != wanted.http:
                    settings = replace(
                        settings, http_token=old.http_token
                    )  # it guards the address that is still in use
                servers = await asyncio.to_thread(self._read_servers, settings)
            except EdgeallocError as error:
                log.error(f"not reloaded, so nothing has changed: {error}")
                return {"error": str(error)}
            changed = [name for name in Settings.__struct_fields__ if getattr(old, name) != getattr(wanted, name)]
            pipeline = self._daemon.pipeline
            edited = len(pipeline.engine.fleet.file_edits(servers)) if pipeline and servers is not None else 0
            self._daemon.reload(settings, servers)
            configure_logs(settings.log_level, settings.log_format)
            applied, waiting = [n for n in changed if n in LIVE], [n for n in changed if n not in LIVE]
            log.info("reloaded", applied=applied, servers_edited=edited)
            if waiting:
                log.warning(f"these settings take effect only at a restart: {', '.join(waiting)}")
            return {"applied": applied, "servers_edited": edited, "need_restart": waiting}
