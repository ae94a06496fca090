"""Daemons under load, and what to wait for in them."""

import asyncio
from pathlib import Path
from typing import Any, NamedTuple

from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.lab import Lab
from edgealloc_sim.lab.process import until

from .driver import Driver
from .population import BASE_USERS, Population, city_servers
from .sheet import Trial

RATE = 300  # events a second, at which delays are measured


class Load(NamedTuple):
    """A driver, and the users whose events it sends."""

    driver: Driver
    people: Population

    async def rate(self, events: int, batch: int = 1) -> float:
        """Return how many events a second are taken, when they come as fast as they can."""
        return events / await self.driver.flood(self.driver.encode(self.people.steps(events), batch))

    async def delays_ms(self, events: int) -> list[float]:
        return [1000 * seconds for seconds in await self.driver.paced(list(self.people.steps(events)), RATE)]


class Rig(Lab):
    """A lab in which daemons are put under load."""

    def __init__(self) -> None:
        super().__init__(Path.cwd())  # the system's temporary folder may be memory, where a sync costs nothing

    async def driver(self, gateway: str = "g", prefix: str = "edgealloc") -> Driver:
        return Driver(await self.link(), prefix, gateway)

    async def fill(self, prefix: str, people: Population) -> Load:
        """Let all the users join, and some come and go as a warm-up."""
        load = Load(await self.driver(prefix=prefix), people)
        await load.rate(people.users + BASE_USERS, 100)
        return load

    async def city(
        self, trial: Trial, prefix: str, *flags: object, scale: int = 1, **options: Any
    ) -> tuple[DaemonProcess, Load]:
        """Start a daemon on the synthetic city, and fill it. `options` are those of `daemon`."""
        flags += "--policy", trial.policy, "--prefix", prefix
        daemon = await self.daemon(*flags, servers=city_servers(scale), **options).start(300)
        return daemon, await self.fill(prefix, Population(BASE_USERS * scale, scale))


async def republished(daemon: DaemonProcess, backlog: int = 10) -> None:
    async def quiet() -> bool:
        await asyncio.sleep(0.1)
        status = await daemon.status()
        return not (status["republishing"] or status["unpublished"] > 10 or status["backlog"] > backlog)

    await until(quiet, "the daemon to publish everything", 900)


async def warmed(standby: DaemonProcess) -> None:
    async def warm() -> bool:
        await asyncio.sleep(0.1)
        status = await standby.status()
        return standby.check() and bool(status.get("warm")) and status["lag_s"] < 0.3

    await until(warm, "the standby to catch up", 900)
