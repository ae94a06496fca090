"""Memory under churn, and the time to restart, with a very large city."""

import contextlib
import itertools
import shutil
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import msgspec
import numpy as np
import psutil

from edgealloc.core.model import PolicyName
from edgealloc.engine.recovery.loading import recover
from edgealloc.files.servers import write_servers
from edgealloc.settings.levels import PAPER_MODEL
from edgealloc.settings.schema import Settings
from edgealloc.store.sqlite import SqliteStore
from edgealloc.system.runtime import bound_collections
from edgealloc_sim.cities import CENTRE
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.process import until

from .driver import Driver
from .population import BASE_USERS, Population, city_servers, event
from .rig import RATE, Load, Rig, republished
from .sheet import Trial

_BATCH = 1000


class Filled(NamedTuple):
    """A large city's state and servers file, and how they came to be."""

    policy: PolicyName
    folder: Path
    scale: int
    churn: int  # events after the last join


def fill(task: Filled) -> list[int]:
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
                engine.expire_clears(set())
                store.commit(engine.take_batch().records)
            return int(psutil.Process().memory_info().rss)

        return [run(BASE_USERS * scale), *(run(churn // 10) for _ in range(10))]


async def _rate(daemon: DaemonProcess, load: Load, events: int) -> tuple[float, float]:
    """Return events a second, and the daemon's CPU seconds for each."""
    before = daemon.cpu_s
    return await load.rate(events), (daemon.cpu_s - before) / events


async def _restarted(
    rig: Rig, city: Filled, folder: Path, version: Path | None = None
) -> tuple[DaemonProcess, Driver, float]:
    """Start a daemon on the folder's state. The seconds are those until it has answered a join."""
    await rig.broker()
    flags = "--servers", city.folder / "servers.csv", "--policy", city.policy
    daemon, driver = rig.daemon(*flags, folder=folder, version=version), await rig.driver("live")
    started = time.perf_counter()
    daemon.spawn()
    await until(lambda: daemon.check() and '"online"' in daemon.output, "the daemon to load", 600)
    await driver.paced([("first", CENTRE)], rate=1)
    return daemon, driver, time.perf_counter() - started


async def _start_s(city: Filled, version: Path | None) -> float:
    async with Rig() as rig:
        shutil.copytree(city.folder / "edgealloc-state", (copy := rig.folder()) / "edgealloc-state")
        return (await _restarted(rig, city, copy, version))[2]


async def restart(trial: Trial, rig: Rig, city: Filled, resident: list[int]) -> None:
    if trial.other:
        ratios = [await _start_s(city, None) / await _start_s(city, trial.other) for _ in range(3)]
        trial.add("Restart / the other version's", median(ratios), most=1)
    users, events = BASE_USERS * city.scale, min(city.churn // 10, 20_000)
    visitors = Population(events // 3, city.scale, name="visitor")
    daemon, driver, seconds = await _restarted(rig, city, city.folder)
    answered, load = time.perf_counter(), Load(driver, visitors)
    if (held := (await daemon.status())["users"] - 1) != users:
        trial.fail(f"{city.policy}: {held} of {users} users are there after the restart")
    first_rate = await load.rate(events)
    await republished(daemon)
    republish_s = time.perf_counter() - answered
    async with Rig() as small:
        await small.broker()
        base = await small.city(trial, "edgealloc")
        rounds = [(*await _rate(daemon, load, events), *await _rate(*base, events)) for _ in range(5)]
    rate, cpu_s, base_rate, base_cpu_s = np.transpose(rounds)
    delays = await load.delays_ms(events // 5)
    trial.add(f"Bytes a user at {users:,} users, daemon after a restart", daemon.resident / users, most=1700)
    trial.add(f"Bytes a user, highest during {city.churn:,} events of churn", max(resident) / users, most=1700)
    trial.add(f"Restart with {users:,} users until a join is answered (s)", seconds)
    trial.add("Events/s right after it, while republishing, one event a message", first_rate)
    trial.add("Republishing to every user after it (s)", republish_s)
    trial.add("Events/s after that, one event a message", median(rate))
    trial.add("That / events/s in the base city", median(rate / base_rate), least=0.6)
    trial.add("The daemon's CPU for an event (us)", median(cpu_s) * 1e6)
    trial.add("That / its CPU in the base city", median(cpu_s / base_cpu_s), most=1.25)
    for name, delay in (("p50", median(delays)), ("worst", max(delays))):
        trial.add(f"Join to assignment then, at {RATE} events/s, {name} (ms)", delay)
