"""Broker, daemon and a living city in one command."""

import asyncio
import math
import sys
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from random import Random

from msgspec.structs import replace
from rich.live import Live

from edgealloc.cli.common import console
from edgealloc.client import Broker
from edgealloc.core.model import ServerSpec
from edgealloc.settings.schema import EMBEDDED_ADDRESS, HTTP_ADDRESS, Settings
from edgealloc.system.net import Address
from edgealloc.system.runtime import stop_signal
from edgealloc_sim.cities import City, Spot, covered_spots, draw_servers, spots_under
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.offline.problem import covering_servers
from edgealloc_sim.traces.scenarios import Life, Scenario, events

from .own_daemon import own_daemon
from .player import Player, Target
from .summary import figures, shown

_GATEWAYS = 8
_TO_EXPLAIN, _TO_DRAIN = "u42", "s42"  # the README names them, so the one stays and the other can be emptied


def _best_to_drain(servers: Sequence[ServerSpec], spots: Sequence[Spot]) -> str:
    """Return a server whose whole coverage, or most of it, is that of other servers too."""

    def spare_cover(number: int) -> tuple[int, float]:
        under = spots_under(servers[number : number + 1], Random(0))[::4]
        others = [len(covering) - 1 for covering in covering_servers(servers, under)]
        return min(others), sum(others)

    counts = Counter(
        number for covering in covering_servers(servers, spots) if len(covering) > 2 for number in covering
    )
    return servers[max((number for number, _ in counts.most_common(20)), key=spare_cover, default=0)].id


def _invitation(city: City, mqtt: Address, http: Address, spot: Spot, server: str) -> str:
    beside = Path(sys.executable).with_name("edgealloc")
    command = str(beside.relative_to(Path.cwd()) if beside.is_relative_to(Path.cwd()) else beside)
    command = command if beside.exists() else "edgealloc"
    ask = "" if str(http) == HTTP_ADDRESS else f" --http {http}"
    tell = "" if str(mqtt) == EMBEDDED_ADDRESS else f" --broker mqtt://{mqtt}"
    where = f"-h {mqtt.host} -p {mqtt.port} -q 1 -V 311"
    join = f'{{"type": "join", "user": "me", "lat": {spot[0]:.5f}, "lon": {spot[1]:.5f}}}'
    return f"""edgealloc demo: {city.name}, broker at mqtt://{mqtt}. Ctrl-C ends it.

Live map: http://{http}/

Join in from another terminal:
  mosquitto_sub {where} -t edgealloc/users/me/assignment &
  mosquitto_pub {where} -t edgealloc/gateways/mine/events -m '{join}'
  {command} explain me{ask}
  {command} server {server} drain --wait{ask}{tell}

This broker speaks MQTT 3.1.1 only. A client that starts with version 5, such as MQTTX, must be set to 3.1.1.
"""


async def demo(city: City, users: int, settings: Settings, duration_s: float | None, seed: int) -> bool:
    """Return whether every simulated user ended with an assignment."""
    stop, random, model = stop_signal(), Random(seed), settings.model()
    servers = draw_servers(city, random, len(city.sites), None, model)
    spots = covered_spots(city, servers)
    swapped = {(best := _best_to_drain(servers, spots)): _TO_DRAIN, _TO_DRAIN: best}
    servers = [replace(server, id=swapped.get(server.id, server.id)) for server in servers]
    # Its gateways have names of their own, so that a visitor's g1 does not evict one.
    life = (
        replace(event, gateway=f"demo-{event.gateway}")
        for event in events(
            Life(Scenario.mixed, users, math.inf, 180, _GATEWAYS, [level.name for level in model.levels]),
            servers,
            spots,
            random,
        )
        if event.user != _TO_EXPLAIN or event.type == "join"
    )
    async with (
        own_daemon(settings, servers, usual_ports=True) as (daemon, mqtt),
        Player(
            Target(Broker(f"mqtt://{mqtt}")), servers, model, batch=20, shared=True, tuning=settings.tuning()
        ) as player,
    ):
        await player.connect(f"demo-g{i + 1}" for i in range(_GATEWAYS))
        print(_invitation(city, mqtt, daemon.http, spots[0], _TO_DRAIN), flush=True)
        playing = asyncio.create_task(player.play(life, lambda _, event: event.t))
        try:
            await _watch(player, daemon, stop, duration_s or math.inf)
        finally:
            playing.cancel()
        result = await player.settle()
        console.print("Summary", shown(figures(player, player.seconds, result)))
    return result.passed


async def _watch(player: Player, daemon: DaemonProcess, stop: asyncio.Event, duration_s: float) -> None:
    started = printed = time.monotonic()
    with Live(console=console, transient=True, auto_refresh=False) as live:
        while not stop.is_set() and (left := started + duration_s - time.monotonic()) > 0:
            await asyncio.sleep(min(0.5, left))
            daemon.check()
            now = figures(player, time.monotonic() - started)
            if console.is_terminal:
                live.update(shown(now), refresh=True)
            elif time.monotonic() - printed >= 2:
                printed = time.monotonic()
                print(f"{now['events']} events, {now['users']} users, total QoE {now['total_qoe']:.1f}", flush=True)
