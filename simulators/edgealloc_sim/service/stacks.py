"""Boxes, and what can stand in front of them: nginx alone, or nginx with edgealloc."""

import asyncio
import json
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, Self

from edgealloc.mqtt.link import Link
from edgealloc.protocol.topics import Topics
from edgealloc.settings.schema import Settings
from edgealloc.startup.load import load_settings
from edgealloc.system.http import listening
from edgealloc.system.net import Address
from edgealloc_sim.lab.daemon import AgentProcess, DaemonProcess, GatewayProcess
from edgealloc_sim.lab.lab import Lab
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import until
from edgealloc_sim.lab.web_proxies import WebProxyProcess

from .box import WORK_S, WORKERS, Box

SETTINGS, _SHIPPED_NGINX = (Path(__file__).with_name(name) for name in ("http.toml", "nginx.conf"))
BOXES, TARGET = 4, Settings().target_load
Boxes = Mapping[Box, int]  # each with its port
_IDLE_S = 1.5  # three frames
_QUEUE_S = 0.3  # of work, beyond which the plain balancer turns to the cloud, so that what it accepts is in time
_TIMEOUT_MS = 950  # a hung box exceeds it, and a slow one that is still of use does not
_LEAST_CONN = """
upstream boxes {{ least_conn; {servers} server 127.0.0.1:{cloud} backup; keepalive 64; }}
server {{
    listen 8080;
    location / {{
        proxy_pass http://boxes;
        proxy_http_version 1.1;
        proxy_set_header Connection "";
        proxy_set_header Edgealloc-Level {level};
        proxy_read_timeout {timeout_ms}ms;
        proxy_next_upstream error timeout http_503 non_idempotent;
    }}
}}
"""


def level_qoe() -> dict[str, float]:
    return {level.name: level.qoe for level in load_settings(SETTINGS).model().levels}


@dataclass(frozen=True)
class Edgealloc:
    """A running daemon with its gateway, agents and nginx."""

    daemon: DaemonProcess
    gateway: DaemonProcess
    link: Link
    prefix: str
    port: int  # of nginx

    async def servers(self) -> dict[str, dict[str, Any]]:
        return {server["id"]: server for server in json.loads((await self.daemon.get("/api/servers"))[1])}

    def tell(self, capacities: Mapping[str, float]) -> None:
        for name, workers in capacities.items():
            state = json.dumps({"capacity": {"workers": round(workers, 3)}})
            self.link.publish(Topics(self.prefix).server(name, "state"), state.encode())


class Yard(Lab):
    """A lab with a cloud, in which boxes and what stands in front of them are started."""

    async def __aenter__(self) -> Self:
        await self.broker("nats")
        self._cloud, self._numbers = await self._serve(Box("cloud", workers=1000)), count(1)
        return self

    async def _serve(self, box: Box) -> int:
        address = Address("127.0.0.1", free_port())
        await self.enter_async_context(listening(box.application(), address, "try again"))
        self.callback(box.awake.set)
        return address.port

    async def boxes(self) -> Boxes:
        return {box: await self._serve(box) for box in (Box(f"box{n + 1}") for n in range(BOXES))}

    async def _nginx(self, site: str, ports: Mapping[int, int]) -> int:
        nginx = self.enter_context(WebProxyProcess("nginx", self.folder(), site, {8080: free_port(), **ports}))
        return (await nginx.start()).port

    async def least_conn(self, boxes: Boxes, level: str) -> int:
        """Return the port of a plain balancer, which bounds each box's queue and passes over one that fails."""
        limit = f"max_conns={WORKERS * int(_QUEUE_S / WORK_S[level])} max_fails=3 fail_timeout=5s"
        servers = " ".join(f"server 127.0.0.1:{port} {limit};" for port in boxes.values())
        site = _LEAST_CONN.format(servers=servers, cloud=self._cloud, level=level, timeout_ms=_TIMEOUT_MS)
        return await self._nginx(site, {})

    async def edgealloc(self, boxes: Boxes, *, measured: bool, pace: float, idle_s: float = _IDLE_S) -> Edgealloc:
        """Its beats, holds and grace times are `pace` times as fast as by default. The agents state no capacity."""
        prefix, usual = f"service{next(self._numbers)}", Settings()
        times: dict[str, Any] = {"hold_s": usual.hold_s / pace, "server_grace_s": usual.server_grace_s / pace}
        daemon = await self.daemon("--prefix", prefix, "--config", SETTINGS, **times).start()
        parts = [gateway := self.daemon("g1", "--prefix", prefix, "--idle-s", idle_s, kind=GatewayProcess)]
        ports = {8484: gateway.http.port, 8485: gateway.http.port, 8099: self._cloud}
        nginx = await self._nginx(_SHIPPED_NGINX.read_text(), ports)
        service = Edgealloc(daemon, gateway, await self.link(), prefix, nginx)
        service.tell({box.name: TARGET * WORKERS for box in boxes})
        for box, port in boxes.items():
            url, own = f"http://127.0.0.1:{port}", ["--endpoint", f"127.0.0.1:{port}", "--heartbeat-s", 5 / pace]
            if measured:
                own += ["--probe", f"{url}/healthz", "--load-from", f"{url}/metrics"]
                own += ["--load-metric", "busy_seconds_total", "--load-full", WORKERS]
            parts.append(self.daemon(box.name, "--prefix", prefix, *own, "--drain-s", 0, kind=AgentProcess))
        await asyncio.gather(*(part.start() for part in parts))

        async def all_up() -> bool:
            return all(server["life"] == "online" for server in (await service.servers()).values())

        await until(all_up, "the servers to be online")
        return service
