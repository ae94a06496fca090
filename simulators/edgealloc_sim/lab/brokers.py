"""Mosquitto, NATS as the daemon embeds it, and a NATS cluster."""

import getpass
import shutil
from pathlib import Path

from edgealloc.client import Broker, BrokerError
from edgealloc.mqtt.embedded import nats_config, nats_server
from edgealloc.mqtt.limits import echoes
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.reconnect import once
from edgealloc.mqtt.wire import Identity
from edgealloc.system.net import Address

from .ports import free_port
from .process import Process, find_program, needed

KINDS = ("mosquitto", "stock-mosquitto", "nats")
# The same lines as in config/mosquitto.conf.
MOSQUITTO_TUNING = """\
set_tcp_nodelay true
max_inflight_messages 1000
max_queued_messages 1000000
max_packet_size 16777216
persistence true
autosave_interval 10
"""


def find_mosquitto() -> str | None:
    return find_program("mosquitto")


class BrokerProcess(Process):
    """A broker on a free loopback port."""

    def __init__(self, kind: str, folder: Path) -> None:
        """`kind` is one of `KINDS`. Change `config` before the start to run another configuration."""
        self.kind, self.port, self.data = kind, free_port(), folder / "data"
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.admin_url = f"nats://127.0.0.1:{free_port()}"  # in a cluster
        self._file = folder / f"{kind}.conf"
        if kind == "nats":
            program, self.config = nats_server(), nats_config(Address("127.0.0.1", self.port), self.data)
        else:
            program = needed(find_mosquitto(), "Mosquitto")
            tuning = f"user {getpass.getuser()}\n{MOSQUITTO_TUNING}persistence_location {self.data}/\n"
            stock = f"listener {self.port} 127.0.0.1\nallow_anonymous true\n"
            self.config = stock if kind == "stock-mosquitto" else tuning + stock
        super().__init__([program, "-c", self._file], folder / f"{kind}.log")

    def spawn(self) -> None:
        self.data.mkdir(parents=True, exist_ok=True)
        self._file.write_text(self.config)
        super().spawn()

    def wipe(self) -> None:
        shutil.rmtree(self.data)


def cluster_nodes(folder: Path) -> list[BrokerProcess]:
    """Return three NATS nodes with the settings of config/nats-cluster.conf."""
    nodes, routes = [BrokerProcess("nats", folder / f"node{i}") for i in range(3)], [free_port() for _ in range(3)]
    peers = ", ".join(f'"nats://127.0.0.1:{port}"' for port in routes)
    for number, (node, route) in enumerate(zip(nodes, routes, strict=True)):
        node.config = node.config.replace("server_name: edgealloc", f"server_name: node{number}")
        node.config = node.config.replace("mqtt { ", 'mqtt { stream_replicas: 3, js_api_timeout: "1s", ')
        node.config = node.config.replace("127.0.0.1:-1", node.admin_url.removeprefix("nats://"))
        node.config += f'cluster {{ name: edgealloc, listen: "127.0.0.1:{route}", routes: [{peers}] }}\n'
    return nodes


async def carries_messages(broker: Broker) -> bool:
    """Return whether a message goes round. A cluster listens well before that."""

    async def echo(link: Link) -> None:
        async with link:
            if not await echoes(link, ["lab/echo"], b"?", 3):
                raise BrokerError("no echo")

    try:
        await once(broker, Identity(f"lab-{free_port()}"), echo)
    except BrokerError:
        return False
    return True
