"""One history: a setup, traffic and faults from a seed, and then quiet until every device hears the truth."""

import asyncio
import contextlib
import gc
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from random import Random
from typing import Any

import structlog

from edgealloc.core.policies import POLICIES
from edgealloc.engine.servers.life import IN_GRACE, State

from . import faults as kinds
from .actors import DaemonActor, DeviceActor
from .broker import Habits
from .checks import Checks
from .faults import Faults
from .laws import idle_servers, unrest
from .load_faults import LOAD_FAULTS
from .processes import Loop
from .sharing import Sharing
from .traffic import Traffic
from .world import GRACE_S, HOLD_S, SERVER_FAULTS, Setup, World

HEALING_S = GRACE_S + 90  # the promise of docs/protocol.md
_LATEST_S = 2000
_TRANSIENT = {State.RETURNED, State.ON_TRIAL, *IN_GRACE}
_STAYS_TRUE_S = GRACE_S + 5


@dataclass(frozen=True)
class Outcome:
    """How one history went."""

    seed: int
    setup: Setup
    failures: list[str]
    healing_s: float  # from the last fault until the truth was heard for good, less the hold of an outage
    story: list[str]
    digest: str

    def report(self, lines: int = 40) -> str:
        replay = f"edgealloc-sim bench histories --seed {self.seed} --rounds 1"
        return "\n".join(
            [f"seed {self.seed}: {self.failures[:3]}; replay it with {replay}", str(self.setup), *self.story[-lines:]]
        )


def _draw_setup(random: Random, seed: int) -> Setup:
    plain, nats = random.random() < 0.2, random.random() < 0.4
    # After a crash NATS sends again out of order, which plain gateways are not promised against.
    allowed = [f for f in kinds.LOSSLESS if not (nats and f == "crash")] if plain else kinds.ALL
    if not plain and random.random() < 0.15:
        allowed = [*SERVER_FAULTS, "restore"]
    faults = random.sample(allowed, random.randint(1, 4))
    while any(combination <= set(faults) for combination in kinds.BEYOND_PROMISE):
        faults.pop()
    if seed % 5 == 3:  # every fifth history also has one of these, in turn
        faults.append(LOAD_FAULTS[seed // 5 % len(LOAD_FAULTS)])
    queue = 10**6 if plain else random.choice((4, 12, 1000))
    habits = Habits(nats, random.choice((2, 5, 20)), queue, random.choice((5000, 1 << 24)))
    standby = not plain and (random.random() < 0.3 or any(fault in kinds.NEED_A_STANDBY for fault in faults))
    in_flight, rate, lanes = random.choice(((200, None, 1), (200, None, 1), (5, None, 1), (10, 100, 1), (5, None, 3)))
    policy, slice_size = random.choice(POLICIES), random.choice((1, 3, 100))
    margins, linger_s = random.random() < 0.3, random.choice((0, 0, 0.5, 8))
    encore = not plain and random.random() < 0.3
    rooms = random.random() < 0.4
    return Setup(
        policy,
        habits,
        tuple(faults),
        plain,
        standby,
        slice_size,
        in_flight,
        rate,
        lanes,
        margins,
        linger_s,
        encore,
        rooms,
    )


def setup_of(seed: int) -> Setup:
    return _draw_setup(Random(f"history {seed}"), seed)


async def _live(world: World, seed: int) -> float:
    random, checks = world.random, Checks(world)
    traffic = Traffic(world, Random(random.getrandbits(64)))
    daemons = [DaemonActor(world, name, world.disk) for name in ("daemon", "standby")[: 1 + world.setup.standby]]
    devices = [DeviceActor(world, user) for user in traffic.names[:2]]
    faults = Faults(world, traffic, daemons, checks, Random(random.getrandbits(64)))
    for daemon in daemons:
        daemon.start()
    await asyncio.sleep(2)
    for actor in (traffic.operator, *traffic.agents.values(), *traffic.gateways, *devices):
        actor.start()
    traffic.crowd(traffic.gateways[0])
    sharing = Sharing(world, traffic, Random(f"sharing {seed}"))
    await asyncio.sleep(1)

    plan = [*world.setup.faults, *random.choices(world.setup.faults, k=random.randrange(3))]
    async with asyncio.TaskGroup() as striking:
        for fault in random.sample(plan, len(plan)):
            faults.remember()
            striking.create_task(faults.strike(fault))
            for _ in range(random.randint(0, 12)):
                await asyncio.sleep(random.choice((0, 0.01, 0.3, 2)) * random.random())
                traffic.act()
                sharing.act()
    for daemon in daemons:  # as systemd would, for one that has given way
        daemon.start()
    world.tell("the faults have stopped")

    calm = world.loop.time()
    healed = await _heal(world, checks, traffic, daemons, devices)
    if world.setup.encore and not world.failures:
        traffic.roam()
        await _heal(world, checks, traffic, daemons, devices)
        await _restart_alone(world, checks, daemons)
    _come_to_rest(world, daemons)
    return max(healed - calm - _hold_s(world), 0)


def _come_to_rest(world: World, daemons: list[DaemonActor]) -> None:
    """The history is over, so the leader's core is run ahead by itself, which spares the beats of that time."""
    for each in daemons:
        if not world.failures and each.ready and each.daemon and each.daemon.pipeline:
            engine = each.daemon.pipeline.engine
            for text in [
                *unrest(engine.allocator, engine.clock.wall),
                *idle_servers(engine.allocator, world.setup.policy),
            ]:
                world.fail(text)


def _hold_s(world: World) -> float:
    """Return for how long dead servers may keep their users, because three went together."""
    crashes = sorted(world.crashes.values())
    outage = world.setup.servers_only and any(c - a < 3 * GRACE_S for a, c in zip(crashes, crashes[2:], strict=False))
    return HOLD_S * outage


async def _heal(
    world: World, checks: Checks, traffic: Traffic, daemons: list[DaemonActor], devices: list[DeviceActor]
) -> float:
    """Wait until the truth has held for a while, and return since when."""
    calm = true_since = world.loop.time()
    while (now := world.loop.time()) < true_since + _STAYS_TRUE_S and not world.failures:
        untruths = checks.untruths(devices, traffic)
        if not any(each.ready for each in daemons):
            untruths.append(f"no daemon is ready: {[each.daemon and each.daemon.problem() for each in daemons]}")
        if untruths:
            true_since = now + 2
            for text in untruths if now > calm + HEALING_S + _hold_s(world) else ():
                world.fail(text)
        await asyncio.sleep(2 if untruths else 5)
    return true_since


async def _restart_alone(world: World, checks: Checks, daemons: list[DaemonActor]) -> None:
    """Once the policy has nothing more to do, a restart or a takeover must change no assignment."""
    leader = next((each for each in daemons if each.ready), None)
    if world.failures or leader is None or leader.daemon is None or leader.daemon.pipeline is None:
        return
    engine = leader.daemon.pipeline.engine
    while engine.allocator.due < inf or any(life.state in _TRANSIENT for life in engine.health.of.values()):
        if "crash_loop" in world.setup.faults or world.loop.time() > _LATEST_S:
            return
        await asyncio.sleep(5)
    await asyncio.sleep(2)
    before = checks.retained()
    world.tell("a restart, with nothing else going on")
    leader.process.kill()
    await asyncio.sleep(1)
    leader.start()
    await asyncio.sleep(GRACE_S)
    for name, now in checks.retained().items():
        if name not in before or (now.server, now.level) != (before[name].server, before[name].level):
            world.fail(f"moved by a restart: {name[:4]}")


@contextlib.contextmanager
def _logs_into(world: World) -> Iterator[None]:
    def tell(_: object, level: str, entry: Any) -> Any:
        (world.fail if level == "exception" else world.tell)(entry["event"])
        raise structlog.DropEvent

    def tell_client(record: logging.LogRecord) -> bool:
        world.tell(record.getMessage())
        return False

    before, client_log = structlog.get_config(), logging.getLogger("edgealloc.client")
    structlog.configure(processors=[tell], wrapper_class=structlog.BoundLogger)
    client_log.addFilter(tell_client)
    try:
        yield
    finally:
        client_log.removeFilter(tell_client)
        structlog.configure(**before)


async def _history(seed: int) -> Outcome:
    random = Random(f"history {seed}")
    world = World(_draw_setup(random, seed), random)

    def trouble(_: object, context: dict[str, Any]) -> None:
        if "handle" in context:  # a callback has raised; the rest is said when objects are collected, at no set time
            world.fail(f"{context['message'][:200]}: {context.get('exception')!r}")

    world.loop.set_exception_handler(trouble)
    with _logs_into(world):
        healing_s = await _live(world, seed)
        outcome = Outcome(seed, world.setup, world.failures[:], healing_s, world.story[:], world.digest.hexdigest())
        world.broker.stop()
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others, timeout=10)
    return outcome


def run_history(seed: int) -> Outcome:
    with asyncio.Runner(loop_factory=Loop) as runner:
        outcome = runner.run(_history(seed))
    gc.unfreeze()  # a daemon freezes what it has loaded
    return outcome
