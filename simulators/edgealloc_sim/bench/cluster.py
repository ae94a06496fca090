"""PostgreSQL and three NATS nodes under load: rates, what devices cost the broker, and two regions beside one."""

import asyncio
from collections.abc import Sequence
from functools import partial
from statistics import median
from typing import Any

import numpy as np

from edgealloc.client import Broker
from edgealloc.protocol.topics import Topics
from edgealloc_sim.lab.brokers import BrokerProcess, carries_messages, cluster_nodes
from edgealloc_sim.lab.crowd import connected_devices
from edgealloc_sim.lab.postgres import PostgresProcess
from edgealloc_sim.lab.process import until

from .population import BASE_USERS
from .rig import RATE, Load, Rig, republished
from .sheet import Trial


async def start_cluster(rig: Rig) -> tuple[PostgresProcess, list[BrokerProcess], dict[str, Any]]:
    """Return the database, the nodes, and the settings of a daemon on them."""
    database = rig.enter_context(PostgresProcess())
    nodes = [rig.enter_context(node) for node in cluster_nodes(rig.folder())]
    await asyncio.gather(database.start(), *(node.start() for node in nodes))
    for node in nodes:
        await until(partial(carries_messages, Broker(node.url)), "the cluster to form", 120)
    rig.url, admin = ",".join(node.url for node in nodes), ",".join(node.admin_url for node in nodes)
    return database, nodes, {"state": database.url, "nats_admin": admin, "publish_connections": 16}


async def measure(trial: Trial, rig: Rig) -> None:
    scale, events, devices, idle_s = (1, 500, 50, 1) if trial.quick else (100, 10_000, 10_000, 10)
    _, nodes, settings = await start_cluster(rig)
    regions: list[Load] = []

    async def rate_with(prefix: str, size: int) -> float:
        """Add a region, and return the events a second of all together."""
        daemon, load = await rig.city(trial, prefix, scale=size, **settings)
        await republished(daemon)
        regions.append(load)
        floods = [await asyncio.gather(*(each.rate(events // len(regions)) for each in regions)) for _ in range(3)]
        return len(regions) * median(map(min, floods))

    trial.add(f"Events/s on the cluster, {BASE_USERS * scale:,} users", alone := await rate_with("one", scale))
    delays = await regions[0].delays_ms(events // 5)
    for percent in (50, 99):
        trial.add(
            f"Join to assignment there at {RATE} events/s, p{percent} (ms)", np.percentile(delays, percent).item()
        )
    trial.add("Events/s of two regions together / one", await rate_with("two", max(1, scale // 10)) / alone)
    await _devices(trial, rig, nodes, devices, idle_s)


async def _devices(trial: Trial, rig: Rig, nodes: Sequence[BrokerProcess], count: int, idle_s: float) -> None:
    def used() -> tuple[int, float]:
        return sum(node.resident for node in nodes), sum(node.cpu_s for node in nodes)

    async def idle_percent() -> float:
        before = used()[1]
        await asyncio.sleep(idle_s)
        return 100 * (used()[1] - before) / idle_s

    without, (memory, cpu_s) = await idle_percent(), used()
    topics = [Topics("one").assignment(f"device-{number}") for number in range(count)]
    await rig.enter_async_context(connected_devices([node.port for node in nodes], topics))
    trial.add(f"Broker memory for each of {count:,} devices (kB)", (used()[0] - memory) / count / 1000)
    trial.add("Broker CPU to connect one (ms)", (used()[1] - cpu_s) / count * 1000)
    trial.add("Broker CPU while they idle, over that without them (% of a core)", await idle_percent() - without)
