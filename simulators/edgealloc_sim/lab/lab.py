"""A broker and what runs on it, started in a few words and all stopped together."""

import contextlib
import secrets
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from edgealloc.client import Broker
from edgealloc.core.model import ServerSpec
from edgealloc.files.servers import write_servers
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.wire import Identity
from edgealloc.settings.levels import PAPER_MODEL

from .brokers import BrokerProcess
from .daemon import DaemonProcess


class Lab(contextlib.AsyncExitStack):
    """Gives each process a folder. At its end it stops them, and deletes the folders."""

    def __init__(self, parent: Path | None = None) -> None:
        super().__init__()
        self._root = self.enter_context(tempfile.TemporaryDirectory(prefix=".edgealloc-", dir=parent))
        self.url = ""  # of the broker that daemons and links use

    def folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self._root))

    async def broker(self, kind: str = "mosquitto", config: str = "") -> BrokerProcess:
        broker = self.enter_context(BrokerProcess(kind, self.folder()))
        self.url, broker.config = broker.url, broker.config + config
        return await broker.start()

    def daemon(
        self,
        *flags: object,
        kind: type[DaemonProcess] = DaemonProcess,
        folder: Path | None = None,
        servers: Sequence[ServerSpec] = (),
        version: Path | None = None,
        **settings: Any,
    ) -> DaemonProcess:
        """Return one that is yet to be started. `version` is a folder into which another version is installed."""
        folder = folder or self.folder()
        if servers:
            write_servers(folder / "servers.csv", servers, PAPER_MODEL)
            flags += "--servers", "servers.csv"
        process = self.enter_context(kind(folder, "--broker", self.url, *flags, **settings))
        process.variables |= {"PYTHONPATH": str(version)} if version else {}
        return process

    async def link(self) -> Link:
        broker = Broker(self.url, keepalive_s=120)
        identity = Identity(f"lab-{secrets.token_hex(6)}", busy=True)
        return await self.enter_async_context(Link(broker, broker._nodes[0], identity))
