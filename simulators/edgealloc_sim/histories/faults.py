"""The faults. Each is a method that does its harm, waits, and stops doing it."""

import asyncio
from random import Random

from edgealloc.service.backup import as_restored
from edgealloc.store.memory import MemoryStore

from .actors import Actor, DaemonActor, Daemons, PlainGatewayActor
from .broker import Saved
from .checks import Checks
from .disk import Disk
from .load_faults import LoadFaults
from .network import KEEPALIVE_S
from .processes import DISK_S
from .traffic import Traffic
from .world import GRACE_S, SERVER_FAULTS, World

LOSSLESS = ("crash", "failed_commits", "slow_commits", "stall", "blink", "clock_jump")
NEED_A_STANDBY = ("leader_cut_off", "lost_commits", "split_store")
ALL = (
    *LOSSLESS[:4],
    "clock_jump",
    "mischief",
    "cut",
    "partition",
    "slow_link",
    "broker_restart",
    "broker_rollback",
    "broker_wipe",
    "gateway_restart",
    "gateway_death",
    "server_restart",
    *SERVER_FAULTS,
    "late_leave",
    "second_daemon",
    "lost_state",
    "restore",
    *NEED_A_STANDBY,
    "deafness",
)
# One memory must be left to tell the truth from: the state's, the broker's or the clock's. See docs/state.md.
BEYOND_PROMISE = (
    {"second_daemon", "broker_rollback"},
    {"second_daemon", "broker_wipe"},
    {"lost_state", "broker_rollback"},
    {"restore", "broker_rollback"},
    {"lost_state", "broker_wipe", "clock_jump"},
    {"restore", "broker_wipe", "clock_jump"},
    {"split_store", "broker_rollback"},
    {"split_store", "broker_wipe"},
    {"lost_commits", "clock_jump", "broker_wipe"},
    {"lost_commits", "broker_rollback"},
)


class Faults(LoadFaults):
    """Strikes one history: also its daemons, their store, the broker and the links."""

    def __init__(self, world: World, traffic: Traffic, daemons: Daemons, checks: Checks, random: Random) -> None:
        super().__init__(world, traffic, random)
        self._daemons, self._checks = daemons, checks
        self._saves: list[Saved] = []
        self._backups = [list(world.disk.content.dump())]
        self._broker_turn, self._daemon_turn = asyncio.Lock(), asyncio.Lock()

    def remember(self) -> None:
        """Take what a later rollback or restore may go back to."""
        if "broker_rollback" in self._world.setup.faults and self._world.broker.up:
            self._saves.append(self._world.broker.save())
        if "restore" in self._world.setup.faults:
            self._backups.append(list(self._world.disk.content.dump()))

    async def strike(self, name: str) -> None:
        self._world.tell(f"fault: {name.replace('_', ' ')}")
        await getattr(self, f"_{name}")()

    def _leader(self) -> DaemonActor:
        return next((each for each in self._daemons if each.process is self._world.disk.holder), self._daemons[0])

    def _anyone(self) -> Actor:
        return self._random.choice([self._leader(), self._leader(), *self._traffic.gateways, self._victim()])

    def _alone(self, fault: str) -> bool:
        """Whether this is the history's only kind of fault, and meets a daemon that is ready. More is then promised."""
        return self._world.setup.faults == (fault,) and self._daemons.ready is not None

    def _cut_off(self, victim: Actor, client_notices_s: float) -> None:
        self._world.network.unreachable.add(victim.name)
        for wire in self._world.network.of(victim.process):
            wire.silence(1.5 * KEEPALIVE_S, client_notices_s)

    def _busy(self) -> None:
        self._traffic.crowd(self._random.choice(self._traffic.gateways))

    async def _crash(self) -> None:
        async with self._daemon_turn:
            victim = self._leader()
            victim.process.fuse = self._random.randrange(40)
            self._busy()
            await self._pause(2)
            victim.process.kill()
            await self._pause(1, 30)
            victim.start()

    async def _failed_commits(self) -> None:
        self._world.disk.failing = True
        await self._pause(2, 15)
        self._world.disk.failing = False

    async def _slow_commits(self) -> None:
        process = self._leader().process
        process.disk_s = self._random.choice((0.1, 1, 8))
        self._busy()
        await self._pause(20)
        process.disk_s = DISK_S

    async def _stall(self) -> None:
        world = self._world
        process = (self._leader() if world.setup.plain else self._anyone()).process
        process.frozen = True
        for _ in range(self._random.randint(1, 20)):
            self._traffic.act()
            await asyncio.sleep(0.05)
        await self._pause(3)
        if not world.setup.plain and self._random.random() < 0.4:
            await asyncio.sleep(1.5 * KEEPALIVE_S)
            for wire in world.network.of(process):
                world.broker.drop(wire)
            await self._pause(GRACE_S * 2)
        process.thaw()

    async def _blink(self) -> None:
        """A gateway is away for less than its grace time, and its `online` waits behind a long backlog."""
        gateway = self._random.choice(self._traffic.gateways)
        assert isinstance(gateway, PlainGatewayActor)
        gateway.blink(b"offline")
        await asyncio.sleep(GRACE_S - 8)
        process = self._leader().process
        process.disk_s = 1
        for _ in range(self._random.randint(1, 6)):
            self._busy()
        await asyncio.sleep(0.5)
        gateway.blink(b"online")
        await asyncio.sleep(GRACE_S * 2)
        process.disk_s = DISK_S

    async def _clock_jump(self) -> None:
        error = self._random.choice((-86_400, -30, 30, 86_400))
        for daemon in self._daemons:
            daemon.process.clock_error += error

    async def _mischief(self) -> None:
        self._world.broker.mischief = self._random.choice((0.1, 0.5, 1))
        self._busy()
        await self._pause(2, 15)
        self._world.broker.mischief = 0

    async def _cut(self) -> None:
        random, slowly = self._random, self._random.random() < 0.5
        self._busy()
        await self._pause(0.05)
        for wire in self._world.network.of(self._anyone().process):
            wire.silence(*(random.uniform(0, 2 * KEEPALIVE_S if slowly else 0.1) for _ in range(2)))
        await asyncio.sleep(2 * KEEPALIVE_S if slowly else 0.1)

    async def _partition(self) -> None:
        self._cut_off(victim := self._anyone(), KEEPALIVE_S)
        await asyncio.sleep(1.5 * KEEPALIVE_S)
        await self._pause(2 * GRACE_S)
        self._world.network.unreachable.discard(victim.name)

    async def _leader_cut_off(self) -> None:
        """The leader loses the broker alone. If nothing else is wrong, the standby must take over in time."""
        world, victim = self._world, self._leader()
        async with self._daemon_turn:
            due = world.setup.faults == ("leader_cut_off",) and victim.ready
            self._cut_off(victim, 2 * KEEPALIVE_S)
            await asyncio.sleep(world.settings.lease_s + 2 * KEEPALIVE_S)
            if due and not self._daemons.ready:
                world.fail("no handover: the leader was cut off from the broker, and kept the lease")
            await self._pause(GRACE_S)
            world.network.unreachable.discard(victim.name)
            await asyncio.sleep(KEEPALIVE_S)

    async def _deafness(self) -> None:
        """The access rules let daemons write, but no longer read: anything, or just the events."""
        world, hidden = self._world, self._random.choice(("", "/events"))
        daemons = [each.name for each in self._daemons]
        async with self._broker_turn:
            alone = self._alone("deafness")
            world.broker.unreadable = lambda client, topic: client.process.name in daemons and topic.endswith(hidden)
            await asyncio.sleep(2 * KEEPALIVE_S)
            had = self._checks.retained()
            await self._pause(4 * GRACE_S)
            if alone and self._daemons.ready:
                world.fail("deaf and ready: a daemon that cannot read says nothing of it")
            if alone and had.keys() - self._checks.retained().keys():
                world.fail("deaf time counted: users were dropped as silent")
            world.broker.unreadable = lambda client, topic: False
            await asyncio.sleep(KEEPALIVE_S)

    async def _lost_commits(self) -> None:
        """A replica that lags is promoted, under the running daemons or after their death."""
        async with self._daemon_turn:
            disk, all_die = self._world.disk, self._random.random() < 0.4
            replica = disk.copy()
            self._busy()
            await self._pause(0.1, 5)
            if all_die:
                self._daemons.kill()
            disk.fail_over_to(replica)
            self._checks.watch_disk(disk)
            self._daemons.start()

    async def _split_store(self) -> None:
        """A copy is promoted while the primary lives, and a daemon is started on it."""
        async with self._daemon_turn:
            world, copy = self._world, self._world.disk.copy()
            copy.holder = None
            other = DaemonActor(world, "daemon on a copy", copy)
            self._checks.watch_disk(copy)
            alone = self._alone("split_store")
            self._busy()
            await self._pause(2)
            other.start()
            await asyncio.sleep(2 * KEEPALIVE_S)
            if alone and all(each.process.running for each in (other, *self._daemons)):
                world.fail("split store: daemons lead on both copies")
            other.process.kill()
            await asyncio.sleep(0.1)
            self._daemons.start()

    async def _slow_link(self) -> None:
        name = self._anyone().name
        self._world.network.bytes_per_s[name] = self._random.choice((1000, 20_000))
        await self._pause(30)
        self._world.network.bytes_per_s.pop(name, None)

    async def _broker_restart(self, saved: Saved | None = None) -> None:
        async with self._broker_turn:
            broker = self._world.broker
            saved = saved or broker.save()
            broker.stop()
            await self._pause(1, 30)
            broker.start(saved)

    async def _broker_rollback(self) -> None:
        await self._broker_restart(self._random.choice(self._saves) if self._saves else None)

    async def _broker_wipe(self) -> None:
        await self._broker_restart(({}, {}))

    async def _second_daemon(self) -> None:
        async with self._daemon_turn:
            disk = Disk("another state", None)
            second = DaemonActor(self._world, "second daemon", disk)
            self._checks.watch_disk(disk)
            if self._random.random() < 0.3:  # it finds the field empty, and leads for a while
                self._daemons.kill()
            elif self._alone("second_daemon"):
                self._checks.muzzled.add(second.name)
            second.start()
            await asyncio.sleep(self._random.uniform(1, 30))
            second.process.kill()
            self._checks.muzzled.clear()
            await asyncio.sleep(0.1)
            self._daemons.start()

    async def _replace_state(self, content: MemoryStore) -> None:
        self._daemons.kill()
        self._world.disk.content = content
        self._checks.watch_disk(self._world.disk)
        await self._pause(1, 10)
        self._daemons.start()

    async def _lost_state(self) -> None:
        async with self._daemon_turn:
            await self._replace_state(MemoryStore("an empty state"))

    async def _restore(self) -> None:
        async with self._daemon_turn:
            saved = MemoryStore("a backup", self._random.choice(self._backups))
            self._daemons[0].process.call(as_restored, saved, self._world.disk.content)
            await self._replace_state(saved)
