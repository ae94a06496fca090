"""Memory under churn, and the time to restart, with a very large city."""

import contextlib
import itertools
import shutil
import tempfile
import time
from collections.abc import AsyncIterator
from pathlib import Path
from statistics import median

import msgspec
import psutil

from edgealloc.core.model import PAPER_MODEL, PolicyName
from edgealloc.engine.recovery.loading import recover
from edgealloc.files.servers import write_servers
from edgealloc.settings.schema import Settings
from edgealloc.store.sqlite import SqliteStore
from edgealloc.system.runtime import bound_collections
from edgealloc_sim.cities import CENTRE
from edgealloc_sim.experiments.runner import Result
from edgealloc_sim.lab.brokers import BrokerProcess
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.process import until
from edgealloc_sim.progress import note

from .driver import Driver, driving
from .population import BASE_USERS, Population, city_servers, coverage_of, event
from .sheet import Sheet, Target
from .stalls import republished

_BATCH = 1000
_RATE = 300


def fill(task: tuple[PolicyName, Path, int, int]) -> Result:
    """Run a city through the daemon's engine and store, with no broker. Return resident bytes along the way.

    It leaves the state and the servers file in the folder. Run it in a process of its own.
    """
    policy, folder, scale, churn = task
    bound_collections()
    with contextlib.closing(SqliteStore(folder / "edgealloc-state")) as store:
        store.acquire()
        servers = city_servers(scale)
        write_servers(folder / "servers.csv", servers, PAPER_MODEL)
        engine = recover(store, Settings(policy=policy), servers)
        between_s = 600 / (BASE_USERS * scale) / 2  # so that holds end as they would at a mean stay of 600 s
        del servers
        store.commit(engine.take_batch().records)
        people = Population(BASE_USERS * scale, scale, engine.allocator.coverage.servers.covering)
        topic, seq = engine.topics.gateway("city", "events"), itertools.count(1)

        def run(events: int) -> int:
            for _ in range(events // _BATCH):
                payload = msgspec.json.encode([event(step, next(seq)) for step in people.steps(_BATCH)])
                for _ in engine.handle(topic, payload):
                    pass
                engine.clock.now += _BATCH * between_s
                for _, work in engine.tick(0, engine.clock.now, may_ask=False):
                    list(work)
                engine.owners.dirty.update(engine.journal.expire_clears(set()))
                store.commit(engine.take_batch().records)
            return int(psutil.Process().memory_info().rss)

        return {"resident": [run(BASE_USERS * scale), *(run(churn // 10) for _ in range(10))]}


async def _rate(daemon: DaemonProcess, driver: Driver, people: Population, events: int) -> tuple[float, float]:
    """Return events a second, and the daemon's CPU seconds for each."""
    before = sum(daemon.child.cpu_times()[:2])
    seconds = await driver.flood(driver.encode(people.steps(events)))
    return events / seconds, (sum(daemon.child.cpu_times()[:2]) - before) / events


@contextlib.asynccontextmanager
async def _base_city(policy: PolicyName, folder: Path) -> AsyncIterator[tuple[DaemonProcess, Driver, Population]]:
    servers = city_servers(1)
    with BrokerProcess("mosquitto", folder) as broker:
        await broker.start()
        write_servers(folder / "servers.csv", servers, PAPER_MODEL)
        with DaemonProcess(folder, "--broker", broker.url, "--servers", "servers.csv", "--policy", policy) as daemon:
            await daemon.start()
            async with driving(broker.url, "edgealloc", "g") as driver:
                base = daemon, driver, Population(BASE_USERS, 1, coverage_of(servers))
                await _rate(*base, 2 * BASE_USERS)
                yield base


async def _first_answer_s(daemon: DaemonProcess, driver: Driver) -> float:
    started = time.perf_counter()
    daemon.spawn()
    await until(lambda: daemon.check() and '"online"' in daemon.output, "the daemon to load", 600)
    await driver.paced([("first", CENTRE)], rate=1)
    return time.perf_counter() - started


async def restart_beside(sheet: Sheet, policy: PolicyName, folder: Path, other: Path) -> None:
    """Start this version and the other in turns, each on a copy of the folder's state."""

    async def start(variables: dict[str, str]) -> float:
        with tempfile.TemporaryDirectory(dir=folder) as name, BrokerProcess("mosquitto", Path(name)) as broker:
            shutil.copytree(folder / "edgealloc-state", Path(name, "edgealloc-state"))
            await broker.start()
            flags = "--broker", broker.url, "--servers", folder / "servers.csv", "--policy", policy
            with DaemonProcess(Path(name), *flags) as daemon:
                daemon.variables |= variables
                async with driving(broker.url, "edgealloc", "live") as driver:
                    return await _first_answer_s(daemon, driver)

    ratios = [await start({}) / await start({"PYTHONPATH": str(other)}) for _ in range(3)]
    sheet.add("Restart / the other version's", policy, median(ratios), Target(1))


async def restart(sheet: Sheet, policy: PolicyName, folder: Path, scale: int, churn: int, resident: list[int]) -> None:
    note(f"restart: {policy}")
    users, events = BASE_USERS * scale, min(churn // 10, 20_000)
    visitors = Population(events // 3, scale, coverage_of(city_servers(scale)), "visitor")
    with BrokerProcess("mosquitto", folder) as broker:
        await broker.start()
        flags = "--broker", broker.url, "--servers", folder / "servers.csv", "--policy", policy
        with DaemonProcess(folder, *flags) as daemon:
            async with driving(broker.url, "edgealloc", "live") as driver:
                seconds, answered = await _first_answer_s(daemon, driver), time.perf_counter()
                held = (await daemon.status())["users"]
                first_rate = events / await driver.flood(driver.encode(visitors.steps(events)))
                await republished(daemon)
                republish_s = time.perf_counter() - answered
                async with _base_city(policy, folder / "base") as base:
                    rounds = [
                        (*await _rate(daemon, driver, visitors, events), *await _rate(*base, events)) for _ in range(5)
                    ]
                delays = await driver.paced(list(visitors.steps(events // 5)), _RATE)
            loaded = daemon.child.memory_info().rss
    if held != users + 1:
        sheet.failures.append(f"{policy}: {held - 1} of {users} users are there after the restart")
    sheet.add(f"Bytes a user at {users:,} users, daemon after a restart", policy, loaded / users, Target(1700))
    sheet.add(f"Bytes a user, highest during {churn:,} events of churn", policy, max(resident) / users, Target(1700))
    sheet.add(f"Restart with {users:,} users until a join is answered (s)", policy, seconds)
    sheet.add("Events/s right after it, while republishing, one event a message", policy, first_rate)
    sheet.add("Republishing to every user after it (s)", policy, republish_s)
    sheet.add("Events/s after that, one event a message", policy, median(r[0] for r in rounds))
    sheet.add(
        "That / events/s in the base city", policy, median(r[0] / r[2] for r in rounds), Target(0.6, at_least=True)
    )
    sheet.add("The daemon's CPU for an event (us)", policy, median(r[1] for r in rounds) * 1e6)
    sheet.add("That / its CPU in the base city", policy, median(r[1] / r[3] for r in rounds), Target(1.25))
    for name, delay in (("p50", median(delays)), ("worst", max(delays))):
        sheet.add(f"Join to assignment then, at {_RATE} events/s, {name} (ms)", policy, delay * 1000)
