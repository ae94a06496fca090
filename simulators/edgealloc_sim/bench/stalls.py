"""The worst delay of other users' joins while the daemon does something large."""

import asyncio
import contextlib
import itertools
import json
from collections.abc import Awaitable, Callable
from pathlib import Path

from edgealloc.core.model import PolicyName
from edgealloc_sim.cities import CENTRE, offset
from edgealloc_sim.lab.brokers import BrokerProcess
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.process import until
from edgealloc_sim.lab.proxy import Proxy
from edgealloc_sim.progress import note

from .driver import driving
from .population import BASE_USERS, Population, city_servers, coverage_of
from .sheet import Sheet, Target

_RATE = 100
_PROBE_EVENTS = 6000  # a minute, unless the work ends sooner


async def republished(daemon: DaemonProcess, backlog: int = 10) -> None:
    async def quiet() -> bool:
        await asyncio.sleep(0.1)
        status = await daemon.status()
        return not (status["republishing"] or status["unpublished"] > 10 or status["backlog"] > backlog)

    await until(quiet, "the daemon to publish everything", 900)


async def measure(sheet: Sheet, policy: PolicyName, folder: Path, scale: int, *, quick: bool) -> None:
    """The folder holds a filled state of this scale."""
    note(f"stalls: {policy}")
    members, residents, looking_s = (500, 200, 1) if quick else (10_000, 2_000, 15)
    covered, cases = coverage_of(city_servers(scale)), itertools.count()
    async with contextlib.AsyncExitStack() as stack:
        broker = stack.enter_context(BrokerProcess("mosquitto", folder))
        await broker.start()
        proxy = await stack.enter_async_context(Proxy(broker.port))
        daemon = stack.enter_context(DaemonProcess(folder, "--broker", proxy.url, "--policy", policy))
        await daemon.start()
        probe, load = [await stack.enter_async_context(driving(broker.url, "edgealloc", g)) for g in ("probe", "load")]

        async def during(name: str, work: Callable[[], Awaitable[object]]) -> None:
            stop, people = asyncio.Event(), Population(50, scale, covered, f"probe{next(cases)}")
            probing = asyncio.create_task(probe.paced(list(people.steps(_PROBE_EVENTS)), _RATE, stop))
            await asyncio.sleep(0.3)
            await work()
            await asyncio.sleep(0.2)
            stop.set()
            sheet.add(f"Worst join delay {name} (ms)", policy, max(await probing) * 1000, Target(250))

        async def look() -> None:
            for _ in range(2 * looking_s):
                await asyncio.gather(*(daemon.get(p) for p in ("/map/frame", "/api/status") for _ in range(3)))
                await asyncio.sleep(0.5)

        async def lose_server() -> None:
            load.link.publish(load.topics.server("stadium", "state"), b'{"status": "down"}')
            await load.flood([])

        proxy.cut()
        await until(lambda: daemon.metric("edgealloc_reconnects_total"), "the daemon to reconnect")
        await during(f"while republishing {BASE_USERS * scale:,} users", lambda: republished(daemon))
        snapshot = load.snapshot(Population(members, scale, covered, "member").steps(members))
        await during(f"during a snapshot of {members:,} users", lambda: load.flood([snapshot]))
        capacity = dict.fromkeys(("cpu", "ram", "storage", "bandwidth"), 4 * residents)
        state = {"lat": CENTRE[0], "lon": CENTRE[1], "radius_m": 300, "capacity": capacity}
        load.link.publish(load.topics.server("stadium", "state"), json.dumps(state).encode())
        fans = ((f"fan-{n}", offset(CENTRE, n % 400 - 200, n * 7 % 397 - 200)) for n in range(residents))
        await load.flood(load.encode(fans, 100))
        await during(f"when a server with about {residents:,} users is lost", lose_server)
        await republished(daemon)

        async def change_wide_server() -> None:
            for amount in (20 * members, 2 * members):
                wide = {
                    "lat": CENTRE[0],
                    "lon": CENTRE[1],
                    "radius_m": 100_000,
                    "capacity": dict.fromkeys(capacity, amount),
                }
                load.link.publish(load.topics.server("wide", "state"), json.dumps(wide).encode())
                await load.flood([])
                await republished(daemon, backlog=0)

        await during("while a server over the whole city is added and then cut", change_wide_server)
        await during("while three viewers watch the map", look)
        lost = await daemon.metric("edgealloc_reconnects_total") - 1
        sheet.add("Broker connections lost in those cases", policy, lost, Target(0))
