"""The ready-made gateway under load. Broker, daemon and driver share the machine, so its own CPU time is given too."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Iterator
from functools import partial
from pathlib import Path
from random import Random

import msgspec

from edgealloc_sim.cities import BASE_SITES, offset, random_spot
from edgealloc_sim.lab.daemon import DaemonProcess, GatewayProcess
from edgealloc_sim.lab.plain_http import PlainHttp
from edgealloc_sim.lab.process import until

from .population import BASE_USERS, city_servers
from .rig import Rig
from .sheet import Trial

_CONNECTIONS = 200
_AT_ONCE = 5000  # fixes on their way; a broker drops what a slow subscriber leaves waiting


async def ask_all(gateway: DaemonProcess, requests: Iterator[tuple[str, bytes]]) -> list[bytes]:
    """Return the answers' bodies."""
    bodies, client = [], PlainHttp(gateway.http.port)

    async def ask_in_turn() -> None:
        for line, body in requests:
            status, answer = await client.ask(line, body)
            assert status // 100 == 2, answer
            bodies.append(answer)

    with contextlib.closing(client):
        await asyncio.gather(*(ask_in_turn() for _ in range(_CONNECTIONS)))
    return bodies


async def add_rate(
    trial: Trial, what: str, count: int, least: float, gateway: DaemonProcess, work: Awaitable[object]
) -> None:
    started, cpu_s = time.perf_counter(), gateway.cpu_s
    await work
    trial.add(f"{what} a second", count / (time.perf_counter() - started), least=least)
    trial.add(f"{what} a second of the gateway's CPU", count / max(gateway.cpu_s - cpu_s, 0.01))


async def measure(trial: Trial, rig: Rig, version: Path | None) -> None:
    scale, random = 1 if trial.quick else 100, Random(0)
    spots = [random_spot(random, BASE_SITES * scale) for _ in range(BASE_USERS * scale)]
    await rig.broker()
    await rig.daemon(servers=city_servers(scale), version=version).start()
    flags = "g", "--topic", "owntracks/{user}/+", "--idle-s", 3600
    gateway = await rig.daemon(*flags, kind=GatewayProcess, version=version).start()
    places = (msgspec.json.encode({"lat": lat, "lon": lon}) for lat, lon in spots)
    answers = await ask_all(gateway, ((f"PUT /users/u{n}", place) for n, place in enumerate(places)))
    asks = [(f"GET {msgspec.json.decode(answer)['steering']}", b"") for answer in answers]
    await add_rate(trial, "Steering requests", len(asks), 2000, gateway, ask_all(gateway, iter(asks)))
    link = await rig.link()

    async def applied(count: int) -> bool:
        return await gateway.metric('edgealloc_gateway_fixes_total{outcome="applied"}') >= count

    async def move_everyone() -> None:
        for number, spot in enumerate(spots, start=1):
            lat, lon = offset(spot, 15, 0)  # beyond --min-move-m, so each goes on to the daemon
            fix = {"_type": "location", "lat": lat, "lon": lon, "tst": int(time.time()), "acc": 8, "tid": "u1"}
            link.publish(f"owntracks/u{number - 1}/phone", msgspec.json.encode(fix))
            if not number % (_AT_ONCE // 10):
                await until(partial(applied, number - _AT_ONCE), "the gateway to catch up", 120)
        await until(partial(applied, len(spots)), "the last fix", 120)

    await add_rate(trial, "Fixes", len(spots), 5000, gateway, move_everyone())
    trial.add(f"Memory with {len(spots):,} users (MB)", gateway.resident / 1e6, most=300)
