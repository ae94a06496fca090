"""PostgreSQL and three NATS nodes under load: rates, what devices cost the broker, and two regions beside one."""

import asyncio
import contextlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from edgealloc.client import Broker
from edgealloc.core.model import PAPER_MODEL, PolicyName
from edgealloc.files.servers import write_servers
from edgealloc.protocol.topics import Topics
from edgealloc_sim.lab.brokers import BrokerProcess, carries_messages, cluster_nodes
from edgealloc_sim.lab.crowd import connected_devices
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.postgres import PostgresProcess
from edgealloc_sim.lab.process import Process, until
from edgealloc_sim.progress import note

from .driver import Driver, driving
from .population import BASE_USERS, Population, city_servers, coverage_of
from .sheet import Sheet
from .stalls import republished

CONNECTIONS = 16
Region = tuple[Driver, Population]


async def start_cluster(stack: contextlib.AsyncExitStack, folder: Path) -> tuple[PostgresProcess, list[BrokerProcess]]:
    database = stack.enter_context(PostgresProcess())
    nodes = [stack.enter_context(node) for node in cluster_nodes(folder)]
    await asyncio.gather(database.start(), *(node.start() for node in nodes))
    for node in nodes:
        await until(partial(carries_messages, Broker(node.url)), "the cluster to form", 120)
    return database, nodes


async def _rate(regions: Sequence[Region], events: int) -> float:
    floods = [driver.flood(driver.encode(people.steps(events // len(regions)))) for driver, people in regions]
    return events / max(await asyncio.gather(*floods))


async def measure(sheet: Sheet, policy: PolicyName, folder: Path, *, quick: bool) -> None:
    note(f"cluster: {policy}")
    scale, events, devices = (1, 500, 50) if quick else (100, 10_000, 10_000)
    async with contextlib.AsyncExitStack() as stack:
        database, nodes = await start_cluster(stack, folder)
        url, admin = ",".join(node.url for node in nodes), ",".join(node.admin_url for node in nodes)

        async def region(prefix: str, size: int) -> Region:
            servers = city_servers(size)
            write_servers(folder / f"{prefix}.csv", servers, PAPER_MODEL)
            flags = "--broker", url, "--state", database.url, "--prefix", prefix, "--policy", policy
            daemon = DaemonProcess(
                folder / prefix,
                *flags,
                "--servers",
                folder / f"{prefix}.csv",
                nats_admin=admin,
                publish_connections=CONNECTIONS,
            )
            await stack.enter_context(daemon).start(300)
            driver = await stack.enter_async_context(driving(nodes[1].url, prefix, "g"))
            people = Population(BASE_USERS * size, size, coverage_of(servers))
            await driver.flood(driver.encode(people.steps(BASE_USERS * size), 100))
            await republished(daemon)
            return driver, people

        first = driver, people = await region("one", scale)
        alone = median([await _rate([first], events) for _ in range(3)])
        sheet.add(f"Events/s on the cluster, {BASE_USERS * scale:,} users", policy, alone)
        delays = np.percentile(await driver.paced(list(people.steps(events // 5)), 300), [50, 99]) * 1000
        for name, delay in zip(("p50", "p99"), delays.tolist(), strict=True):
            sheet.add(f"Join to assignment there at 300 events/s, {name} (ms)", policy, delay)
        regions = [first, await region("two", max(1, scale // 10))]
        sheet.add(
            "Events/s of two regions together / one",
            policy,
            median([await _rate(regions, events) for _ in range(3)]) / alone,
        )
        await _devices(sheet, policy, nodes, devices, 1 if quick else 10)


def _used(processes: Sequence[Process]) -> tuple[float, float]:
    children = [process.child for process in processes]
    return sum(child.memory_info().rss for child in children), sum(sum(child.cpu_times()[:2]) for child in children)


async def _devices(sheet: Sheet, column: str, nodes: Sequence[BrokerProcess], count: int, idle_s: float) -> None:
    async def idle_share() -> float:
        before = _used(nodes)[1]
        await asyncio.sleep(idle_s)
        return (_used(nodes)[1] - before) / idle_s

    without, (memory, cpu_s) = await idle_share(), _used(nodes)
    topics = [Topics("one").assignment(f"device-{number}") for number in range(count)]
    async with connected_devices([node.port for node in nodes], topics):
        now = _used(nodes)
        sheet.add(f"Broker memory for each of {count:,} devices (kB)", column, (now[0] - memory) / count / 1000)
        sheet.add("Broker CPU to connect one (ms)", column, (now[1] - cpu_s) / count * 1000)
        sheet.add(
            "Broker CPU while they idle, over that without them (% of a core)",
            column,
            100 * (await idle_share() - without),
        )
