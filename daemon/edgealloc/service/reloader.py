"""Reading the settings and the files that they name again, for a daemon that runs."""

import asyncio
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import structlog
from msgspec.structs import replace

from edgealloc.core.model import ServerSpec
from edgealloc.engine.reloading import LIVE
from edgealloc.mqtt.broker import Broker
from edgealloc.settings.schema import Settings
from edgealloc.startup.load import broker_of
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.runtime import configure_logs
from edgealloc.system.text import read_text

from .daemon import Daemon

log = structlog.get_logger()


class Sources(NamedTuple):
    """Where the daemon's settings and servers came from."""

    file: Path | None
    read_settings: Callable[[], Settings]
    read_servers: Callable[[Settings], Sequence[ServerSpec] | None]


class _Reading(NamedTuple):
    """All that one reload has read."""

    wanted: Settings
    live: Settings  # as much of that as can be applied
    servers: Sequence[ServerSpec] | None
    broker: Broker
    certificates: dict[str, bytes]


def _certificates(settings: Settings) -> dict[str, bytes]:
    """Return a digest of each file, since they are renewed in place."""
    files = {name: getattr(settings, name) for name in ("ca_file", "cert_file", "key_file")}
    return {name: hashlib.sha256(Path(file).read_bytes()).digest() for name, file in files.items() if file}


class Reloader:
    """Applies a reload whole, or not at all."""

    def __init__(self, daemon: Daemon, sources: Sources) -> None:
        self._daemon, self._sources = daemon, sources
        self._certificates = _certificates(daemon.settings)
        self._turn = asyncio.Lock()

    def _read(self, old: Settings) -> _Reading:
        file = self._sources.file
        was_empty = file is not None and not read_text(file).strip()
        wanted = self._sources.read_settings()
        # An editor or a deployment tool empties a file before it writes it.
        if file is not None and wanted != old and (was_empty or not read_text(file).strip()):
            raise EdgeallocError(f"{file} is empty; if every default is really meant, put a comment in it")
        live = replace(old, **{name: getattr(wanted, name) for name in LIVE})
        if old.http_token and not wanted.http_token and old.http != wanted.http:
            live = replace(live, http_token=old.http_token)  # it guards the address that is still in use
        return _Reading(wanted, live, self._sources.read_servers(live), broker_of(live), _certificates(live))

    async def reload(self) -> dict[str, Any]:
        """Return what was applied and what needs a restart, or else the error. After an error nothing has changed."""
        async with self._turn:
            old = self._daemon.settings
            try:
                new = await asyncio.to_thread(self._read, old)
            except (EdgeallocError, OSError) as error:
                log.error(f"not reloaded, so nothing has changed: {error}")
                return {"error": str(error)}
            changed = [
                name
                for name in Settings.__struct_fields__
                if getattr(old, name) != getattr(new.wanted, name)
                or self._certificates.get(name) != new.certificates.get(name)
            ]
            pipeline = self._daemon.pipeline
            edited = len(pipeline.engine.fleet.file_edits(new.servers)) if pipeline and new.servers is not None else 0
            self._daemon.reload(new.live, new.servers)
            self._daemon.broker._trust_as(new.broker)
            self._certificates = new.certificates
            configure_logs(new.live.log_level, new.live.log_format)
            applied, waiting = [n for n in changed if n in LIVE], [n for n in changed if n not in LIVE]
            log.info("reloaded", applied=applied, servers_edited=edited)
            if waiting:
                log.warning(f"these settings take effect only at a restart: {', '.join(waiting)}")
            return {"applied": applied, "servers_edited": edited, "need_restart": waiting}
