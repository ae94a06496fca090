"""The ready-made gateway under load. Broker, daemon and driver share the machine, so its own CPU time is given too."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Iterator
from functools import partial
from pathlib import Path
from random import Random

import msgspec

from edgealloc.core.model import PAPER_MODEL
from edgealloc.files.servers import write_servers
from edgealloc_sim.cities import BASE_SITES, offset, random_spot
from edgealloc_sim.lab.brokers import BrokerProcess
from edgealloc_sim.lab.daemon import DaemonProcess, GatewayProcess
from edgealloc_sim.lab.process import until

from . import sharing
from .driver import driving
from .population import BASE_USERS, city_servers
from .sheet import Sheet, Target

_CONNECTIONS = 200
_AT_ONCE = 5000  # fixes on their way; a broker drops what a slow subscriber leaves waiting


async def ask_all(gateway: GatewayProcess, requests: Iterator[tuple[str, bytes]]) -> list[bytes]:
    """Return the answers' bodies. A plain socket leaves more of the machine to the gateway than a client would."""
    bodies = []

    async def ask_in_turn() -> None:
        reader, writer = await asyncio.open_connection(*gateway.http)
        with contextlib.closing(writer):
            for line, body in requests:
                writer.write(
                    f"{line} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n".encode() + body
                )
                head = await reader.readuntil(b"\r\n\r\n")
                assert head.startswith(b"HTTP/1.1 20"), head
                bodies.append(await reader.readexactly(int(head.partition(b"Content-Length: ")[2].split()[0])))

    await asyncio.gather(*(ask_in_turn() for _ in range(_CONNECTIONS)))
    return bodies


async def add_rate(
    sheet: Sheet,
    what: str,
    count: int,
    least: float,
    gateway: GatewayProcess,
    work: Awaitable[object],
    column: str = "gateway",
) -> None:
    started, cpu_s = time.perf_counter(), sum(gateway.child.cpu_times()[:2])
    await work
    seconds, cpu_s = time.perf_counter() - started, sum(gateway.child.cpu_times()[:2]) - cpu_s
    sheet.add(f"{what} a second", column, count / seconds, Target(least, at_least=True))
    sheet.add(f"{what} a second of the gateway's CPU", column, count / max(cpu_s, 0.01))


async def measure(sheet: Sheet, folder: Path, other: Path | None = None, *, quick: bool) -> None:
    """`other` is the absolute path of a folder with another version, which is then measured too."""
    if other is not None:
        await _speed(sheet, folder / "other", "other version", {"PYTHONPATH": str(other)}, quick=quick)
    await _speed(sheet, folder / "this", "gateway", {}, quick=quick)
    await sharing.measure(sheet, folder, quick=quick)


async def _speed(sheet: Sheet, folder: Path, column: str, variables: dict[str, str], *, quick: bool) -> None:
    scale, random = 1 if quick else 100, Random(0)
    spots = [random_spot(random, BASE_SITES * scale) for _ in range(BASE_USERS * scale)]
    async with contextlib.AsyncExitStack() as stack:
        broker = stack.enter_context(BrokerProcess("mosquitto", folder))
        await broker.start()
        write_servers(folder / "servers.csv", city_servers(scale), PAPER_MODEL)
        daemon = stack.enter_context(DaemonProcess(folder, "--broker", broker.url, "--servers", folder / "servers.csv"))
        flags = "--broker", broker.url, "--topic", "owntracks/{user}/+", "--idle-s", 3600
        gateway = stack.enter_context(GatewayProcess(folder, "g", *flags))
        daemon.variables = gateway.variables = variables
        await daemon.start()
        await gateway.start()
        places = (msgspec.json.encode({"lat": lat, "lon": lon}) for lat, lon in spots)
        answers = await ask_all(gateway, ((f"PUT /users/u{n}", place) for n, place in enumerate(places)))
        asks = [(f"GET {msgspec.json.decode(answer)['steering']}", b"") for answer in answers]
        await add_rate(sheet, "Steering requests", len(asks), 2000, gateway, ask_all(gateway, iter(asks)), column)
        link = (await stack.enter_async_context(driving(broker.url, "edgealloc", "driver"))).link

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

        await add_rate(sheet, "Fixes", len(spots), 5000, gateway, move_everyone(), column)
        sheet.add(f"Memory with {len(spots):,} users (MB)", column, gateway.child.memory_info().rss / 1e6, Target(300))
