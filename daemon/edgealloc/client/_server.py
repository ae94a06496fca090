"""The server's side of the protocol."""

import asyncio
import contextlib
import math
from collections.abc import AsyncGenerator, Callable, Mapping
from os import PathLike
from types import MappingProxyType
from typing import Any, Self

import msgspec

from edgealloc.core.model import MAX_AMOUNT
from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.reconnect import client_id
from edgealloc.mqtt.wire import Identity, Message
from edgealloc.protocol.fields import identifier, number
from edgealloc.protocol.messages import OFFLINE, ONLINE, Refusal, Roster
from edgealloc.protocol.server_state import decode_server
from edgealloc.protocol.topics import Topics
from edgealloc.settings.schema import Limits
from edgealloc.system.host import host

from . import _terminate
from ._connection import Connection, log
from ._errors import Error, read_error
from ._roster import HANDOVER_S, Residents
from ._target import DEFAULT_BROKER, resolve

_LIMITS = Limits(radius_m=20_100_000)  # the daemon's own limit is the daemon's to enforce
_ASK_AGAIN_S = 2.0
_GREETING_S = 0.1  # what comes so soon after one was probably sent before it
_REPEAT_S = 30.0  # without a heartbeat, for a report that the broker lost
# A daemon of release 064c479 never confirms a drain. So many rosters, each asked for after the one before, stand in.
_OLD_DAEMON_ROSTERS = 4
_UNCHANGED: Any = object()


class Server:
    """Registers a server, keeps it known to be alive, and follows who its users are. Use it with `async with`.

    It reconnects by itself, and never touches the status that an operator has set. A bad value raises `ValueError`.

    Args:
        name: this server's id.
        broker: an address such as `mqtt://HOST:1883`, or a `Broker`.
        capacity: the total of each resource given to this service. A server in the servers file needs none.
        lat, lon, radius_m: its coverage, unless gateways name it.
        endpoint: what devices are told to connect to.
        labels: what users can ask for in their terms.
        load: called for each beat. It returns how busy the server is, where 0 is idle and 1 is saturated, or None if
            it cannot tell. The daemon then books only as much of the capacity as the server can carry.
        healthy: False to start without users, until `update(healthy=True)`.
        heartbeat_s: how often to speak; after three silences the daemon takes it for offline. None for never.
        drain_s: on a clean exit, drain first, and wait up to so long for the users to be moved and handed over.
            So also on SIGTERM, unless the program has a handler of its own; it runs on meanwhile, and then ends.
        handover_s: how long a device may take to hear that it has been moved away. It is admitted until then.
        prefix: the daemon's topic prefix.
        regions: a `regions.json` that lists this server, in place of the prefix.
        timeout: seconds to try the first connection before raising `BrokerError`.
        on_error: called with each error that the daemon reports, and with what keeps the server from the
            broker for more than a few seconds. By default they are logged.
    """

    def __init__(
        self,
        name: str,
        broker: str | Broker = DEFAULT_BROKER,
        *,
        capacity: Mapping[str, float] | None = None,
        lat: float | None = None,
        lon: float | None = None,
        radius_m: float | None = None,
        endpoint: str | None = None,
        labels: Mapping[str, str] | None = None,
        load: Callable[[], float | None] | None = None,
        healthy: bool | None = None,
        heartbeat_s: float | None = 5.0,
        drain_s: float = 0.0,
        handover_s: float = HANDOVER_S,
        prefix: str = "edgealloc",
        regions: str | PathLike[str] | None = None,
        timeout: float = 10.0,
        on_error: Callable[[str], None] | None = None,
    ) -> None:
        name = identifier(name, "server")
        handover_s = number(handover_s, "handover_s", 0, 1e9)
        if load is not None and not callable(load):
            raise ValueError("load: must be a function that returns the load")
        broker, _, router = resolve(broker, prefix, regions)
        if router is not None:
            if name not in router.homes:
                raise ValueError(f"{regions} does not list the server {name}; give its region's prefix instead")
            prefix = router.homes[name]
        self._topics = Topics(prefix)
        self._state, self._status, self._roster_topic, self._errors = (
            self._topics.server(name, leaf) for leaf in ("state", "status", "roster", "errors")
        )
        given = {
            "capacity": capacity,
            "lat": lat,
            "lon": lon,
            "radius_m": radius_m,
            "endpoint": endpoint,
            "labels": labels,
            "healthy": healthy,
        }
        self._fields = _checked(
            {key: value for key, value in given.items() if value is not None}
            | {"heartbeat_s": heartbeat_s or 0, "roster": True}
        )
        report = on_error or (lambda error: log.warning("server %s: %s", name, error))
        self._boot, self._seq, self._started = host().token(), 0, host().wall()
        # With an id for each run, a new process and the one that it replaces do not throw each other off the broker.
        identity = Identity(client_id("server", prefix, name, self._boot), (self._status, b"offline"))
        self._connection = Connection(broker, identity, report)
        self._roster = Residents(handover_s)
        self._every_s, self._drain_s, self._timeout = heartbeat_s or _REPEAT_S, drain_s, timeout
        self._now = host().monotonic
        self._superseded = False  # the daemon follows a later run; so until it says that this has ended, or restarts
        self._said_online = self._report_at = 0.0
        self._load, self._load_at, self._load_problem = load, -math.inf, ""
        self._last_error, self._refused_until = "", -math.inf
        self._closed = False
        self._unconfirmed = 0  # full rosters since the drain began that did not confirm it

    async def __aenter__(self) -> Self:
        await self._connection.open(self._attend, self._timeout)
        if self._drain_s:
            _terminate.before_terminating(self._leave)
        return self

    async def __aexit__(self, error_type: type[BaseException] | None = None, *_: object) -> None:
        """Go offline. The daemon takes the users off after its grace time, unless a drain has moved them."""
        try:
            await self._leave(drain=error_type in (None, asyncio.CancelledError, KeyboardInterrupt, SystemExit))
        finally:
            _terminate.withdraw(self._leave)

    async def _leave(self, *, drain: bool = True) -> None:
        try:
            if drain and self._drain_s and not self._superseded:
                deadline = self._now() + self._drain_s
                await self.drain(self._drain_s)
                await asyncio.sleep(min(self._roster.handovers_end, deadline) - self._now())
        finally:
            self._closed = True
            self._roster.wake()
            await self._connection.close(farewell=not self._superseded)

    @property
    def users(self) -> Mapping[str, str]:
        """The users that this server is to serve, each with its level. The view stays current."""
        return MappingProxyType(self._roster.users)

    @property
    def rooms(self) -> Mapping[str, str]:
        """Those of its users who are in a room, each with that room. The view stays current."""
        return MappingProxyType(self._roster.rooms)

    @property
    def current(self) -> bool:
        """Whether the daemon takes its reports, and it has had a whole roster and every change since."""
        return self._roster.current and self._now() > self._refused_until

    async def admit(self, user: str, timeout: float = 1.0) -> str | None:
        """Return the level at which to serve a request, or None if the user is not on the roster.

        A device and its server hear by different connections. So this waits a moment for a user who is not on the
        roster yet, and still answers for `handover_s` after one has been moved away.
        """
        await self._until(lambda: self._roster.level(user) is not None, timeout)
        return self._roster.level(user)

    async def changes(self) -> AsyncGenerator[tuple[str, str | None], None]:
        """Yield each present user with its level, and again when its level or room changes; None once it has gone.

        A slow caller gets only the latest for each user.
        """
        unread: dict[str, str | None] = dict(self._roster.users)
        self._roster.followers.append(unread)
        try:
            while await self._until(lambda: bool(unread), None):
                user = next(iter(unread))
                yield user, unread.pop(user)
        finally:
            self._roster.followers = [each for each in self._roster.followers if each is not unread]

    async def update(
        self,
        *,
        capacity: Mapping[str, float] | None = None,
        labels: Mapping[str, str] | None = None,
        endpoint: str | None = _UNCHANGED,
        healthy: bool | None = None,
    ) -> None:
        """Change the resources that are named, all the labels, the endpoint, or whether the service works."""
        fields = dict(self._fields)
        if capacity is not None:
            fields["capacity"] = {**fields.get("capacity", {}), **capacity}
        if labels is not None:
            fields["labels"] = labels
        if endpoint is not _UNCHANGED:
            fields["endpoint"] = endpoint
        if healthy is not None:
            fields["healthy"] = healthy
        self._fields = _checked(fields)
        self._report()

    async def drain(self, timeout: float | None = None) -> bool:
        """Have the users moved off at the daemon's pace. Return whether, in time, all are gone and no more will come.

        It is this run that drains, and not the server for good: the next `Server` of this name takes users again.
        If that one has started already, it has the users, and there is nothing to wait for.
        """
        if not self._fields.get("leaving"):
            self._fields["leaving"], self._unconfirmed = True, 0
            self._greet()
        return await self._until(
            lambda: self._superseded or (self._is_up_to_date() and not self._roster.users), timeout
        )

    def _is_up_to_date(self) -> bool:
        """Whether the roster is whole, and was made after the daemon had heard of any drain."""
        confirmed = self._roster.leaving or self._unconfirmed >= _OLD_DAEMON_ROSTERS
        return self._roster.current and (confirmed or not self._fields.get("leaving"))

    async def _until(self, condition: Callable[[], bool], timeout: float | None) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not (condition() or self._closed):
                    await self._roster.news.wait()
        return condition()

    async def _attend(self, link: Link) -> None:
        link.on_message, link.on_writable = self._received, self._connection.working
        async with self._connection.attending(link, [self._roster_topic, self._errors], self._topics):
            try:
                self._greet()
                while True:
                    due_s = max(self._report_at - self._now(), 0.001)
                    await link.last(due_s if self._is_up_to_date() else min(due_s, _ASK_AGAIN_S))
                    if not self._is_up_to_date() and self._now() - self._said_online >= _ASK_AGAIN_S:
                        self._greet()
                    elif self._now() >= self._report_at:
                        self._report()
            finally:
                self._roster.current = False

    def _greet(self) -> None:
        if (link := self._connection.link) and not self._closed:
            self._said_online = self._now()
            self._report()
            link.publish(self._status, b"online", retain=True)

    def _report(self) -> None:
        """Send the whole state, so that any one report makes up for all that were lost."""
        # Servers all greet a new daemon at once. In step, the same ones would always meet a full queue.
        self._report_at = self._now() + self._every_s * host().random.uniform(0.8, 1)
        if (link := self._connection.link) and not self._closed:
            self._seq += 1
            run = {"boot": self._boot, "started": self._started, "seq": self._seq}
            state = {"leaving": False, **self._fields, **self._reading(), **run}
            link.publish(self._state, msgspec.json.encode(state))

    def _reading(self) -> dict[str, float]:
        """The daemon counts readings, so a report between two beats has none."""
        if self._load is None or self._now() < self._load_at:
            return {}
        self._load_at = self._now() + 0.75 * self._every_s  # a little before the soonest beat
        try:
            load = self._load()
            reading = {} if load is None else {"measured_load": number(float(load), "measured_load", 0, MAX_AMOUNT)}
        except Exception as error:  # noqa: BLE001 - the caller's function must not stop the beats
            if (problem := f"the beat goes without a load: {error!r}") != self._load_problem:
                self._connection.report(problem)
            self._load_problem = problem
            return {}
        self._load_problem = ""
        return reading

    def _received(self, message: Message) -> None:
        self._connection.daemon_seen()
        with contextlib.suppress(msgspec.MsgspecError, ValueError, KeyError, TypeError, RecursionError):
            if message.topic == self._roster_topic:
                self._hear_roster(msgspec.json.decode(message.payload, type=Roster))
            elif message.topic.endswith("/errors"):
                self._refused(read_error(message.payload))
            elif message.payload == ONLINE and not message.retained:  # it may have started with another state
                self._roster.current = self._superseded = False
                self._greet()
            elif message.payload == OFFLINE:
                log.warning("the daemon of %s is offline; the roster stays as it is", self._topics.prefix)

    def _hear_roster(self, roster: Roster) -> None:
        in_order = self._roster.hear(roster)
        if roster.full and self._fields.get("leaving") and not roster.leaving:
            self._unconfirmed += 1
            if self._unconfirmed < _OLD_DAEMON_ROSTERS:
                self._greet()
        elif not in_order and self._now() - self._said_online > _GREETING_S:
            self._greet()

    def _refused(self, error: Error) -> None:
        if error.boot not in (None, self._boot):  # it is meant for another run
            return
        if error.code in ("bad_field", "unknown_server", "over_limit"):  # and so will the next report be
            self._refused_until = self._now() + 2 * self._every_s
        if error.code == "superseded":
            self._superseded = True
            self._roster.wake()
        if error.code == "not_online":
            if self._now() - self._said_online > _GREETING_S:
                self._greet()
        elif error.code == "stale_boot":  # a later run has ended, or a straggler has passed for one
            self._boot, self._seq, self._superseded = host().token(), 0, False
            if error.boot is not None:
                self._report()
        elif (
            error.code != "stale_seq" and error.text != self._last_error
        ):  # a report that was overtaken says nothing new
            self._last_error = error.text
            self._connection.report(error.text)


def _checked(fields: dict[str, Any]) -> dict[str, Any]:
    plain = {key: dict(value) if isinstance(value, Mapping) else value for key, value in fields.items()}
    if 0 < len(plain.keys() & {"lat", "lon", "radius_m"}) < 3:
        raise ValueError("give all of lat, lon and radius_m, or none")
    try:
        payload = msgspec.json.encode(plain, enc_hook=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"a value is neither text nor a number: {error}") from None
    resources = tuple(map(str, plain["capacity"])) if isinstance(plain.get("capacity"), dict) else ()
    for found in decode_server(payload, resources, _LIMITS):
        if isinstance(found, Refusal):
            raise ValueError(f"{found.field}: {found.cause.partition(';')[0]}")
    return dict(msgspec.json.decode(payload))
