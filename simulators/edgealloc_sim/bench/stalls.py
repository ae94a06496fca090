"""The worst delay of other users' joins while the daemon does something large."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncIterator

from edgealloc.settings.levels import PAPER_MODEL
from edgealloc_sim.cities import CENTRE, offset
from edgealloc_sim.lab.process import until
from edgealloc_sim.lab.proxy import Proxy

from .memory import Filled
from .population import BASE_USERS, Population
from .rig import Rig, republished
from .sheet import Trial

_RATE = 100
_PROBE_EVENTS = 6000  # a minute, unless the work ends sooner


async def measure(trial: Trial, rig: Rig, city: Filled) -> None:
    members, residents, looking_s = (500, 200, 1) if trial.quick else (10_000, 2_000, 15)
    proxy = await rig.enter_async_context(Proxy((await rig.broker()).port))
    daemon = await rig.daemon("--broker", proxy.url, "--policy", trial.policy, folder=city.folder).start()
    probe, load, cases = await rig.driver("probe"), await rig.driver("load"), itertools.count()
    snapshot = load.snapshot(Population(members, city.scale, name="member").steps(members))

    @contextlib.asynccontextmanager
    async def probing(name: str) -> AsyncIterator[None]:
        stop, people = asyncio.Event(), Population(50, city.scale, name=f"probe{next(cases)}")
        delays = asyncio.create_task(probe.paced(list(people.steps(_PROBE_EVENTS)), _RATE, stop))
        await asyncio.sleep(0.3)
        yield
        await asyncio.sleep(0.2)
        stop.set()
        trial.add(f"Worst join delay {name} (ms)", max(await delays) * 1000, most=250)

    def describe(name: str, radius_m: float, amount: int) -> None:
        capacity = dict.fromkeys(PAPER_MODEL.resources, amount)
        load.describe(name, lat=CENTRE[0], lon=CENTRE[1], radius_m=radius_m, capacity=capacity)

    proxy.cut()
    await until(lambda: daemon.metric("edgealloc_reconnects_total"), "the daemon to reconnect")
    async with probing(f"while republishing {BASE_USERS * city.scale:,} users"):
        await republished(daemon)
    async with probing(f"during a snapshot of {members:,} users"):
        await load.flood([snapshot])
    describe("stadium", 300, 4 * residents)
    fans = ((f"fan-{n}", offset(CENTRE, n % 400 - 200, n * 7 % 397 - 200)) for n in range(residents))
    await load.flood(load.encode(fans, 100))
    async with probing(f"when a server with about {residents:,} users is lost"):
        load.describe("stadium", status="down")
        await load.flood()
    await republished(daemon)
    async with probing("while a server over the whole city is added and then cut"):
        for amount in (20 * members, 2 * members):
            describe("wide", 100_000, amount)
            await load.flood()
            await republished(daemon, backlog=0)
    async with probing("while three viewers watch the map"):
        for _ in range(2 * looking_s):
            await asyncio.gather(*(daemon.get(p) for p in ("/map/frame", "/api/status") for _ in range(3)))
            await asyncio.sleep(0.5)
    trial.add("Broker connections lost in those cases", await daemon.metric("edgealloc_reconnects_total") - 1, most=0)
