"""Plays events through gateways and as the servers, and keeps what the result should be."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Self

import msgspec
from msgspec.structs import asdict

from edgealloc.client import Assignment, Broker, Gateway
from edgealloc.core.model import NO_TERMS, Model, ServerSpec, Terms, Tuning, Where
from edgealloc.engine.output.tally import Tally
from edgealloc.files.inventory import plain
from edgealloc.protocol.decode import where_json
from edgealloc.protocol.terms import terms_json
from edgealloc.protocol.topics import Topics
from edgealloc.regions.routing import Router
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.traces.history_files import PROBE
from edgealloc_sim.traces.trace import Described, Reported, TraceEvent, changed

from .audit import Audit, audit
from .kept_seats import KeptSeats
from .listener import Listener

_QUIET_S = 0.2
Pace = Callable[[int, TraceEvent], float] | None  # seconds from the start at which an event is due; None: flat out


@dataclass(frozen=True)
class Target:
    """The daemon that is played against."""

    broker: Broker
    prefix: str = "edgealloc"
    regions: Path | None = None


def joined_together(event: TraceEvent) -> int:
    """Return how many of a room's joins in one recorded message are left, this one included."""
    return event.together if isinstance(event, Reported) and not event.opening else 0


class Player:
    """With `shared`, others may add users and change servers, so only the presence of our users is judged."""

    def __init__(
        self,
        target: Target,
        servers: Sequence[ServerSpec],
        model: Model,
        *,
        batch: int = 1,
        shared: bool = False,
        tuning: Tuning | None = None,
    ) -> None:
        self._target, self.model, self._batch, self._shared = target, model, batch, shared
        self._router = Router.load(target.regions) if target.regions else None
        self.prefixes = self._router.prefixes if self._router else [target.prefix]
        self.listener = Listener(target.broker, self.prefixes)
        self.listener.on_assignment, self.listener.on_online = self._answered, self._announce_servers
        self.servers = {server.id: server for server in servers}
        self._stated = self.servers.copy()  # a history's daemon may have used only a share of them
        self.users: dict[str, Where] = {}
        self.terms: dict[str, Terms] = {}
        self._seats = lru_cache(maxsize=1 << 16)(model.limits)
        self._tuning, self._levels = tuning or Tuning(), [level.name for level in model.levels]
        self.tally = Tally(self._tuning.hold_s)  # as the devices hear it, on the wall clock
        self._kept_seats = KeptSeats(self._tuning.room_wait_s)
        self.unanswered = 0  # users who left before their first assignment came
        self.on_step: Callable[[], None] = lambda: None  # after each event sent, and each assignment heard
        self.events = 0
        self.seconds = 0.0
        self.latencies: deque[float] = deque(maxlen=2_000_000)
        self._gateways: dict[str | int, Gateway] = {}
        self._owners: dict[str, Gateway] = {}
        self._due: dict[str, float] = {}
        self._started = 0.0
        self._answered_at = 0.0
        self._probes = 0
        self._stack = contextlib.AsyncExitStack()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.gather(*(gateway.__aexit__() for gateway in self._gateways.values()))
        await self._stack.aclose()

    async def connect(self, gateways: Iterable[str | int], timeout_s: float = 10) -> None:
        """Connect, register the servers, and wait until the daemon has dropped these gateways' old users."""
        self._stack.callback(asyncio.create_task(self.listener.run()).cancel)
        deadline = time.perf_counter() + timeout_s
        while missing := set(self.prefixes) - self.listener.online:
            if time.perf_counter() > deadline:
                raise self.listener.failure or EdgeallocError(
                    f"no daemon is online under {min(missing)} at {self._target.broker}; run one, or use --own-daemon"
                )
            await asyncio.sleep(0.01)
        target = self._target
        for name in gateways:
            self._gateways[name] = await Gateway(
                str(name),
                target.broker,
                prefix=target.prefix,
                regions=target.regions,
                batch=self._batch,
                timeout=timeout_s,
                on_error=self.listener.errors.append,
            ).__aenter__()
        if not await self._barrier(timeout_s):
            raise EdgeallocError("the daemon is online but does not answer; see its log, and the broker's access rules")

    def _announce_servers(self, prefix: str) -> None:
        for server in () if self._shared else self.servers.values():
            if self._home(server) == prefix:
                self._announce(server)

    def _home(self, server: ServerSpec) -> str | None:
        return self._router.homes.get(server.id) if self._router else self._target.prefix

    def _announce(self, server: ServerSpec) -> None:
        if self.listener.link and (prefix := self._home(server)):
            state = {
                **(asdict(server.disc) if server.disc else {}),
                "capacity": dict(zip(self.model.resources, map(plain, server.capacity), strict=True)),
                "endpoint": server.endpoint,
                "status": server.status,
                **({"labels": dict(server.labels)} if server.labels else {}),
                "seq": time.time_ns() // 1000,
            }
            self.listener.link.publish(Topics(prefix).server(server.id, "state"), msgspec.json.encode(state))

    def _answered(self, assignment: Assignment) -> None:
        user, now = assignment.user, time.perf_counter()
        if user in self.users:
            seat = (assignment.server, assignment.level or "") if assignment.server else None
            self.tally.see(user, seat, self.terms[user].priority, now)
            server = self.servers.get(assignment.server or "")
            seats = self._seats(server.capacity)[0] if server else 0
            self._kept_seats.heard(user, assignment.server, seats, self.terms[user], now)
            self.on_step()
        if (due := self._due.pop(user, None)) is not None:
            self._answered_at = time.perf_counter()
            if not user.startswith(PROBE):
                self.latencies.append(self._answered_at - due)

    async def play(self, events: Iterable[TraceEvent], pace: Pace) -> None:
        self._started = time.perf_counter()
        burst, together = max(20, self._batch * len(self._gateways)), 0
        for number, event in enumerate(events):
            due = self._started + pace(number, event) if pace else time.perf_counter()
            # Joins of a room share a message exactly if they did when they were recorded.
            in_message, together = together > 1, joined_together(event)
            if not in_message:
                if (early := due - time.perf_counter()) > 0 or not number % burst:
                    await asyncio.sleep(early)
                if together or (isinstance(event, Reported) and event.type == "join" and event.asked.room):
                    await self._gateways[event.gateway].flush()
            self.events += 1
            await self._send(event, due)
            self.on_step()

    async def _send(self, event: TraceEvent, due: float) -> None:
        if event.type == "server":
            server = self._stated[str(event.server)] = changed(self._stated[str(event.server)], event, self.model)
            server = self.servers[server.id] = event.usable(server) if isinstance(event, Described) else server
            self._kept_seats.server_changed(server.id)
            self._announce(server)
            return
        user = str(event.user)
        old = self._owners.pop(user, None)
        if event.type == "leave":
            self.users.pop(user, None)
            self.terms.pop(user, None)
            self._kept_seats.left(user)
            self.tally.leave(user, time.perf_counter())
            self.unanswered += self._due.pop(user, None) is not None
            if old is not None:
                await old.leave(user)
            return
        new = self._owners[user] = self._gateways[event.gateway]
        where = self.users[user] = event.where
        if old is None:
            self._due[user] = min(due, time.perf_counter())
        terms = self.terms[user] = event.terms_after(self.terms.get(user), self._levels)
        stated = terms_json(terms) if terms != NO_TERMS or isinstance(event.terms, dict) else None
        say = new.move if old is new and event.type == "move" else new.join
        await say(user, **where_json(where), terms=stated)
        if old is not None and old is not new:
            await old.leave(user)

    async def _wait(self, done: Callable[[], bool], patience_s: float) -> bool:
        """Wait until done, or until nothing has been heard for so long."""
        began = time.perf_counter()
        while not done():
            if time.perf_counter() - max(began, self.listener.heard_at) > patience_s:
                return False
            await asyncio.sleep(0.005)
        return True

    async def _barrier(self, patience_s: float) -> bool:
        """Send a user without coverage through each gateway: its answer follows all that went before."""
        probes = {f"{PROBE}{self._probes + i}": gateway for i, gateway in enumerate(self._gateways.values())}
        self._probes += len(probes)
        for probe, gateway in probes.items():
            self._due[probe] = 0.0
            await gateway.join(probe, servers=[])
        topics = [Topics(self.prefixes[0]).assignment(probe) for probe in probes]
        answered = await self._wait(lambda: all(topic in self.listener.held for topic in topics), patience_s)
        self._answered_at = max(self._answered_at, self._started)
        for probe, gateway in probes.items():
            await gateway.leave(probe)
        return answered and await self._wait(lambda: not any(t in self.listener.held for t in topics), patience_s)

    def assignments(self) -> list[Assignment]:
        return [a for a in self.listener.held.values() if not a.user.startswith(PROBE)]

    def judge(self, heard: Sequence[Assignment]) -> Audit:
        result = audit(self.users, self.servers, self.model, heard, self.terms, self._tuning)
        result.broken += self._kept_seats.broken
        return Audit(lost=result.lost) if self._shared else result

    async def settle(self, patience_s: float = 10) -> Audit:
        """Wait for the daemon to catch up, and audit what the devices have heard."""
        answered = await self._barrier(patience_s)
        self.seconds += (self._answered_at if answered else time.perf_counter()) - self._started
        began = time.perf_counter()
        patience_s += self._tuning.linger_s  # the last reports may not count yet
        while True:
            await asyncio.sleep(_QUIET_S / 4)
            now = time.perf_counter()
            if self._shared or now - self.listener.heard_at >= _QUIET_S or now - began > 6 * patience_s:
                result = self.judge(self.assignments())
                if not answered:
                    result.broken.append(f"the daemon did not answer for {patience_s:g} s")
                if result.passed or not answered or now - max(began, self.listener.heard_at) > patience_s:
                    return result
                if now - began > 6 * patience_s:
                    return result
