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
from edgealloc.engine.engine import Engine
from edgealloc.engine.servers.life import IN_GRACE, State

from . import faults as kinds
from .actors import DaemonActor, Daemons, DeviceActor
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
# max_in_flight, publish_rate and publish_connections; the usual ones twice
_OUTBOXES = (200, None, 1), (200, None, 1), (5, None, 1), (10, 100, 1), (5, None, 3)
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
    outbox: tuple[int, float | None, int] = random.choice(_OUTBOXES)
    policy, slice_size = random.choice(POLICIES), random.choice((1, 3, 100))
    margins, linger_s = random.random() < 0.3, random.choice((0, 0, 0.5, 8))
    encore = not plain and random.random() < 0.3
    rooms = random.random() < 0.4
    return Setup(policy, habits, tuple(faults), plain, standby, slice_size, *outbox, margins, linger_s, encore, rooms)


def setup_of(seed: int) -> Setup:
    return _draw_setup(Random(f"history {seed}"), seed)


class _History:
    """The actors of one world, and the course that it takes."""

    def __init__(self, world: World) -> None:
        self._world, self._checks = world, Checks(world)
        self._traffic = Traffic(world, Random(world.random.getrandbits(64)))
        names = ("daemon", "standby")[: 1 + world.setup.standby]
        self._daemons = Daemons(DaemonActor(world, name, world.disk) for name in names)
        self._devices = [DeviceActor(world, user) for user in self._traffic.names[:2]]

    async def live(self, seed: int) -> float:
        """Return how long it took to heal."""
        world, traffic, random = self._world, self._traffic, self._world.random
        faults = Faults(world, traffic, self._daemons, self._checks, Random(random.getrandbits(64)))
        self._daemons.start()
        await asyncio.sleep(2)
        for actor in (traffic.operator, *traffic.agents.values(), *traffic.gateways, *self._devices):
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
        self._daemons.start()  # as systemd would, for one that has given way
        world.tell("the faults have stopped")

        calm, healed = world.loop.time(), await self._heal()
        if world.setup.encore and not world.failures:
            traffic.roam()
            await self._heal()
            await self._restart_alone()
        if engine := self._engine():  # its core is run ahead by itself, which spares the beats of that time
            core = engine.allocator
            for text in [*unrest(core, engine.clock.wall), *idle_servers(core, world.setup.policy)]:
                world.fail(text)
        return max(healed - calm - self._hold_s(), 0)

    def _engine(self) -> Engine | None:
        """Return the leader's, if all is well so far."""
        daemon = leader.daemon if (leader := self._daemons.ready) and not self._world.failures else None
        return daemon.pipeline.engine if daemon and daemon.pipeline else None

    def _hold_s(self) -> float:
        """Return for how long dead servers may keep their users, because three went together."""
        crashes = sorted(self._world.crashes.values())
        outage = any(c - a < 3 * GRACE_S for a, c in zip(crashes, crashes[2:], strict=False))
        return HOLD_S * (outage and self._world.setup.servers_only)

    async def _heal(self) -> float:
        """Wait until the truth has held for a while, and return since when."""
        world, daemons = self._world, self._daemons
        calm = true_since = world.loop.time()
        while (now := world.loop.time()) < true_since + _STAYS_TRUE_S and not world.failures:
            untruths = self._checks.untruths(self._devices, self._traffic)
            if not daemons.ready:
                untruths.append(f"no daemon is ready: {[each.daemon and each.daemon.problem() for each in daemons]}")
            if untruths:
                true_since = now + 2
                for text in untruths if now > calm + HEALING_S + self._hold_s() else ():
                    world.fail(text)
            await asyncio.sleep(2 if untruths else 5)
        return true_since

    async def _restart_alone(self) -> None:
        """Once the policy has nothing more to do, a restart or a takeover must change no assignment."""
        world, leader, engine = self._world, self._daemons.ready, self._engine()
        if leader is None or engine is None:
            return
        while engine.allocator.due < inf or any(life.state in _TRANSIENT for life in engine.health.of.values()):
            if "crash_loop" in world.setup.faults or world.loop.time() > _LATEST_S:
                return
            await asyncio.sleep(5)
        await asyncio.sleep(2)
        before = self._checks.retained()
        world.tell("a restart, with nothing else going on")
        leader.process.kill()
        await asyncio.sleep(1)
        leader.start()
        await asyncio.sleep(GRACE_S)
        for name, now in self._checks.retained().items():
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
        healing_s = await _History(world).live(seed)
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
