"""The processes of a history. Daemons, gateways and devices run the product's own code."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec
from msgspec.structs import asdict

from edgealloc.client import Assignment, Gateway, Server, watch
from edgealloc.core.model import Where
from edgealloc.files.inventory import plain
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.reconnect import stay_connected
from edgealloc.mqtt.wire import Identity
from edgealloc.protocol.decode import where_json
from edgealloc.protocol.terms import terms_json
from edgealloc.protocol.topics import Topics
from edgealloc.service.broker.peers import ConflictError
from edgealloc.service.daemon import Daemon

from .disk import Disk, ModelStore
from .processes import Process
from .world import World

TOPICS = Topics("edgealloc")
_FOR_EVER = 1e6
_REPORT_S = 15
HEARTBEAT_S = 10


class Actor:
    """Something that runs as one process at a time."""

    def __init__(self, world: World, name: str) -> None:
        self.world, self.name = world, name
        self.process = Process(name, world.random)

    def start(self) -> None:
        if not self.process.running:
            world, clock_error = self.world, self.process.clock_error
            self.process.kill()
            self.process = Process(self.name, world.random, slice_size=world.setup.slice_size)
            self.process.clock_error = clock_error
            self.process.start(self._run())

    async def _run(self) -> None:
        process = self.process
        try:
            await self.main()
        except ConflictError as error:
            self.world.tell(str(error)[:70])
        except Exception as error:  # noqa: BLE001 - it is the finding
            if not process.dead:
                self.world.fail(f"{self.name} ended with {error!r}")

    async def main(self) -> None:
        raise NotImplementedError


class DaemonActor(Actor):
    """A daemon on one of the model disks."""

    def __init__(self, world: World, name: str, disk: Disk) -> None:
        super().__init__(world, name)
        self.disk = disk
        self.daemon: Daemon | None = None

    @property
    def ready(self) -> bool:
        return self.process.running and self.daemon is not None and self.daemon.problem() is None

    def start(self) -> None:
        if not self.process.running:
            self.daemon = None
        super().start()

    async def main(self) -> None:
        self.daemon = Daemon(self.world.settings, None, ModelStore(self.disk, self.process), self.world.network)
        await self.daemon.run()


class Daemons(list[DaemonActor]):
    """The daemon, and its standby if it has one."""

    @property
    def ready(self) -> DaemonActor | None:
        return next((each for each in self if each.ready), None)

    def start(self) -> None:
        for each in self:
            each.start()

    def kill(self) -> None:
        for each in self:
            each.process.kill()


class GatewayActor(Actor):
    """It knows its users through its own restarts, as a real one learns of them again."""

    def __init__(self, world: World, name: str) -> None:
        super().__init__(world, name)
        self.users: dict[str, Where] = {}
        self._said: asyncio.Queue[tuple[str, Where | None]] = asyncio.Queue()

    def say(self, user: str, where: Where | None) -> None:
        if where is None:
            del self.users[user]
        else:
            self.users[user] = where
        self._said.put_nowait((user, where))

    async def main(self) -> None:
        said = self._said = asyncio.Queue()
        for pair in self.users.items():
            said.put_nowait(pair)
        batch = self.process.random.choice((1, 100))
        client = Gateway(self.name, self.world.network, batch=batch, timeout=_FOR_EVER, on_error=self.world.tell)
        async with client as gateway:
            while True:
                user, where = await said.get()
                terms = terms_json(self.world.terms[user])
                if where is None:
                    await gateway.leave(user)
                else:
                    await gateway.join(user, **where_json(where), terms=terms)


async def _connected(world: World, identity: Identity, session: Callable[[Link], Awaitable[None]]) -> None:
    async def attend(link: Link) -> None:
        async with link:
            await session(link)

    await stay_connected(world.network, identity, attend, lambda _: None)


class PlainGatewayActor(GatewayActor):
    """It neither numbers its events nor answers requests, so only the daemon's own care keeps its users right."""

    link: Link | None = None

    def blink(self, status: bytes) -> None:
        if self.link is not None:
            self.process.call(self.link.publish, TOPICS.gateway(self.name, "status"), status)

    async def main(self) -> None:
        async def send(link: Link) -> None:
            self.link = link
            while True:
                user, where = await self._said.get()
                event: dict[str, Any] = {"type": "leave" if where is None else "join", "user": user}
                event |= {"lat": where[0], "lon": where[1]} if isinstance(where, tuple) else {"servers": where}
                event["terms"] = terms_json(self.world.terms[user])
                link.publish(TOPICS.gateway(self.name, "events"), msgspec.json.encode(event))

        await _connected(self.world, Identity(self.name), send)


class ServerActor(Actor):
    """A server's agent, which reports whatever is true of the server."""

    def __init__(self, world: World, name: str) -> None:
        super().__init__(world, name)
        self.spec = world.servers[name]  # as it was last, for when it is no longer among the live ones
        self.server: Server | None = None
        self.load: Callable[[], float | None] = lambda: None
        self.healthy: bool | None = None
        self._changed = asyncio.Event()

    def _fields(self) -> dict[str, Any]:
        spec = self.spec = self.world.servers.get(self.name, self.spec)
        capacity = dict(zip(self.world.settings.resources, map(plain, spec.capacity), strict=True))
        return {"capacity": capacity, "endpoint": spec.endpoint, "labels": dict(spec.labels), "healthy": self.healthy}

    def booked(self) -> float:
        """Return how much of the tightest resource the users on its roster take."""
        model, levels = self.world.settings.model(), list(self.server.users.values()) if self.server else []
        used = model.used([levels.count(level.name) for level in model.levels])
        return max(amount / total for amount, total in zip(used, self.spec.capacity, strict=True))

    def report(self) -> None:
        self._changed.set()

    async def leave(self) -> None:
        if self.server is not None and self.process.running:
            overflowed, topic = self.world.broker.overflowed, f"edgealloc/servers/{self.name}/state"
            before = overflowed[topic]
            drained = await self.world.loop.create_task(self.server.drain(2), context=self.process.context.copy())
            if drained and self.server.users:
                self.world.fail(f"{self.name} was told that it is drained, and has users")
            if not drained and overflowed[topic] > before:  # the broker has lost its warning
                self.world.crashes[self.name] = self.world.loop.time()
        self.process.kill()

    async def crash_for_ever(self, pause_s: float) -> None:
        while True:
            await asyncio.sleep(pause_s)
            self.start()
            await asyncio.sleep(0.1)
            self.process.kill()

    async def main(self) -> None:
        self.server = None
        disc, changed = self.world.servers.get(self.name, self.spec).disc, asyncio.Event()
        assert disc is not None
        self._changed, network = changed, self.world.network
        options = {**self._fields(), **asdict(disc), "heartbeat_s": HEARTBEAT_S, "timeout": _FOR_EVER}
        async with Server(
            self.name, network, load=lambda: self.load(), on_error=self.world.tell, **options
        ) as self.server:
            while True:
                await changed.wait()
                changed.clear()
                await self.server.update(**self._fields())


class OperatorActor(Actor):
    """Sets statuses, and repeats them, as a person would who sees that one has not taken."""

    _link: Link | None = None

    def __init__(self, world: World, name: str) -> None:
        super().__init__(world, name)
        self._touched: dict[str, None] = {}
        self.removed: set[str] = set()

    def set_status(self, name: str) -> None:
        self._touched[name] = None
        spec = self.world.servers.get(name)
        if self._link is not None and (status := "removed" if name in self.removed else spec and spec.status):
            self.process.call(self._link.publish, TOPICS.server(name, "state"), b'{"status": "%b"}' % status.encode())

    async def main(self) -> None:
        async def repeat(link: Link) -> None:
            self._link = link
            while True:
                for name in self._touched:
                    self.set_status(name)
                await link.last(_REPORT_S)

        await _connected(self.world, Identity(self.name), repeat)


class DeviceActor(Actor):
    """A device that watches its user's topic."""

    def __init__(self, world: World, user: str) -> None:
        super().__init__(world, f"device {user[:4]}")
        self.user = user
        self.assignment: Assignment | None = None

    async def main(self) -> None:
        rev = 0
        async with contextlib.aclosing(watch(self.user, self.world.network, timeout=_FOR_EVER)) as assignments:
            async for self.assignment in assignments:
                if self.assignment is not None:
                    if self.assignment.rev < rev:
                        self.world.fail(f"{self.name} went back to rev {self.assignment.rev}")
                    rev = self.assignment.rev
