"""The base city's events/s when one thing differs: the store, a standby, rosters, or another version of the daemon."""

import asyncio
import contextlib
import itertools
import os
import time
from functools import partial
from pathlib import Path
from random import Random
from statistics import median

import msgspec

from edgealloc.core.model import PAPER_MODEL, PolicyName
from edgealloc.files.servers import write_servers
from edgealloc_sim.lab.brokers import BrokerProcess
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.postgres import PostgresProcess
from edgealloc_sim.lab.process import until
from edgealloc_sim.progress import note

from .driver import Driver, driving
from .population import BASE_USERS, Population, city_servers, coverage_of
from .sheet import Sheet, Target

_RATIOS = {
    "Events/s on PostgreSQL / on SQLite": ("postgres", "plain", Target(0.7, at_least=True)),
    "Events/s with a warm standby / without": ("followed", "postgres", Target(0.9, at_least=True)),
    "Events/s with every roster / with none": ("rosters", "plain", None),
    "Events/s / the other version's": ("plain", "other", Target(1, at_least=True)),
}


async def is_warm(daemon: DaemonProcess) -> bool:
    await asyncio.sleep(0.1)
    status = await daemon.status()
    return daemon.check() and bool(status.get("warm")) and status["lag_s"] < 0.3


async def measure(sheet: Sheet, policy: PolicyName, folder: Path, other: Path | None, *, quick: bool) -> None:
    """`other` is a folder into which another version is installed."""
    note(f"variants: {policy}")
    servers, (events, repeats) = city_servers(1), (500, 1) if quick else (10_000, 11)
    write_servers(folder / "servers.csv", servers, PAPER_MODEL)
    async with contextlib.AsyncExitStack() as stack:
        broker, database = (
            stack.enter_context(BrokerProcess("mosquitto", folder)),
            stack.enter_context(PostgresProcess()),
        )
        await asyncio.gather(broker.start(), database.start())
        sides: dict[str, tuple[Driver, Population]] = {}
        for name in ("plain", "postgres", "followed", "rosters", *["other"] * (other is not None)):
            flags = ["--broker", broker.url, "--servers", folder / "servers.csv", "--policy", policy, "--prefix", name]
            flags += ["--state", database.url] * (name in ("postgres", "followed"))
            daemon = stack.enter_context(DaemonProcess(folder / name, *flags))
            if name == "other" and other is not None:
                daemon.variables["PYTHONPATH"] = str(other)
            await daemon.start()
            driver = await stack.enter_async_context(driving(broker.url, name, "g"))
            if name == "followed":
                standby = stack.enter_context(DaemonProcess(folder / "standby", *flags))
                standby.spawn()
                await until(partial(is_warm, standby), "the standby")
                for thread in standby.child.threads():  # it stands for another machine, so it gets only idle time
                    os.setpriority(os.PRIO_PROCESS, thread.id, 19)
            for server in servers if name == "rosters" else ():
                driver.link.publish(driver.topics.server(server.id, "state"), b'{"roster": true}')
            sides[name] = driver, (people := Population(BASE_USERS, 1, coverage_of(servers)))
            await driver.flood(driver.encode(people.steps(2 * BASE_USERS), 100))
        rounds: list[dict[str, float]] = []
        for number in range(repeats):
            rounds.append({})
            for name in Random(number).sample(list(sides), len(sides)):
                driver, people = sides[name]
                rounds[-1][name] = events / await driver.flood(driver.encode(people.steps(events)))
                await until(partial(is_warm, standby), "the standby to catch up")
    for measure, (ours, theirs, target) in _RATIOS.items():
        if theirs in sides:
            sheet.add(measure, policy, median(each[ours] / each[theirs] for each in rounds), target)


async def heartbeats(sheet: Sheet, column: str, folder: Path, *, quick: bool) -> None:
    """Whole states, each with a new seq, as `edgealloc.client.Server` sends them."""
    count, every_s, beats = (100, 0.5, 2) if quick else (10_000, 5, 4)
    with BrokerProcess("mosquitto", folder) as broker, DaemonProcess(folder, "--broker", broker.url) as daemon:
        await broker.start()
        await daemon.start()
        async with driving(broker.url, "edgealloc", "g") as driver:
            state = {
                "capacity": dict.fromkeys(PAPER_MODEL.resources, 35),
                "heartbeat_s": 5,
                "roster": True,
                "boot": "b",
            }

            seqs, random = itertools.count(1), Random(0)

            async def beat(*, readings: bool = False) -> None:
                started, plain = time.perf_counter(), state | {"seq": next(seqs)}
                for number in range(count):
                    reading = {"measured_load": random.gauss(0.8, 0.04)} if readings else {}
                    payload = msgspec.json.encode(plain | reading)
                    driver.link.publish(driver.topics.server(f"s{number}", "state"), payload)
                    await asyncio.sleep(started + (number + 1) / count * every_s - time.perf_counter())

            async def used() -> tuple[float, float, float]:
                commits = await daemon.metric("edgealloc_commit_seconds_count")
                return time.perf_counter(), sum(daemon.child.cpu_times()[:2]), commits

            await beat()
            await driver.flood([])
            for _ in range(beats + 3):  # until the controllers have enough readings to do all their work
                await beat(readings=True)
            costs = {False: [0.0] * 3, True: [0.0] * 3}
            for readings in (False, True) * beats:
                before = await used()
                await beat(readings=readings)
                costs[readings] = [a + b - c for a, b, c in zip(costs[readings], await used(), before, strict=True)]
    seconds, cpu_s, commits = costs[False]
    sheet.add(
        f"The daemon's CPU for {count:,} servers that beat every {every_s} s (% of a core)",
        column,
        100 * cpu_s / seconds,
    )
    sheet.add("Commits for those heartbeats", column, commits, Target(0))
    sheet.add("CPU for beats with a measured load / without", column, costs[True][1] / max(cpu_s, 0.01), Target(1.3))
