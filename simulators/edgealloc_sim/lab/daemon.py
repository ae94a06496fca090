"""`edgealloc run` and `edgealloc gateway`, as a user would start them."""

import json
import sys
from pathlib import Path
from typing import Any

import aiohttp

from edgealloc.system.net import Address

from .ports import free_port
from .process import Process


class DaemonProcess(Process):
    """A daemon, with its HTTP on a free loopback port."""

    _words, _log_name = ("run", "--http"), "daemon.log"

    def __init__(self, folder: Path, *flags: object, http: Address | None = None, **settings: object) -> None:
        """Its state is in the folder, unless a flag says otherwise. Settings go in as variables."""
        self.http = http or Address("127.0.0.1", free_port())
        self.folder = folder
        command = [sys.executable, "-m", "edgealloc", *self._words, self.http, *flags]
        super().__init__(
            command, folder / self._log_name, {f"EDGEALLOC_{k.upper()}": str(v) for k, v in settings.items()}
        )

    async def get(self, path: str) -> tuple[int, bytes]:
        try:
            async with aiohttp.request("GET", f"http://{self.http}{path}", timeout=aiohttp.ClientTimeout(20)) as reply:
                return reply.status, await reply.read()
        except (aiohttp.ClientError, TimeoutError):
            return 0, b""

    async def ready(self) -> bool:
        return self.check() and (await self.get("/readyz"))[0] == 200

    async def status(self) -> dict[str, Any]:
        return dict(json.loads((await self.get("/api/status"))[1] or "{}"))

    async def metric(self, name: str) -> float:
        """Return the value of a series, written with its labels as in the exposition; 0 if it is absent."""
        lines = (await self.get("/metrics"))[1].decode().splitlines()
        return next((float(line.split()[-1]) for line in lines if line.startswith(f"{name} ")), 0.0)

    async def commits(self) -> float:
        return await self.metric("edgealloc_commit_seconds_count")


class GatewayProcess(DaemonProcess):
    """The ready-made gateway, which has the same probes. Its name is one of the flags."""

    _words, _log_name = ("gateway", "--serve"), "gateway.log"


class AgentProcess(DaemonProcess):
    """The agent, which has the same probes. Its server's name is one of the flags."""

    _words, _log_name = ("agent", "--serve"), "agent.log"
