"""The gateway's side of the protocol."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, Self

import msgspec

from edgealloc.core.geometry import distance_m, point
from edgealloc.core.model import NO_TERMS, Terms, Where
from edgealloc.mqtt.broker import Broker
from edgealloc.protocol import decode
from edgealloc.protocol.fields import FieldError, identifier, number
from edgealloc.protocol.lots import LEAST_MESSAGE_BYTES, MESSAGE_BYTES
from edgealloc.protocol.terms import decode_terms, terms_json
from edgealloc.settings.schema import Limits

from ._channel import Channel
from ._connection import log
from ._target import DEFAULT_BROKER, resolve

_LIMITS = Limits()
Servers = Sequence[str] | Mapping[str, float | None]


class Gateway:
    """Tells the daemon where this gateway's users are. Use it with `async with`.

    It numbers events, reconnects, and answers the daemon's requests for a snapshot. While the broker is
    away, calls return at once and take effect when it is back. A bad id, position or term raises `ValueError`.

    Args:
        name: this gateway's id.
        broker: an address such as `mqtt://HOST:1883`, or a `Broker`.
        prefix: the daemon's topic prefix.
        regions: a `regions.json` from `edgealloc split`, in place of the prefix.
        batch: the most events in one message. Only events that are already waiting share one.
        timeout: seconds to try the first connection before raising `BrokerError`.
        on_error: called with each error that the daemon reports, and with what keeps the gateway from the
            broker for more than a few seconds. By default they are logged.
        message_bytes: the largest message to send. A snapshot that needs more goes in parts.
        min_move_m: a `move` that is shorter than this from the last position sent is held back.
        resume_s: for a gateway that forgets its users when it restarts. For so long after the start, the daemon
            keeps those that an earlier run had; whoever has not been placed again by then has left.
    """

    def __init__(
        self,
        name: str,
        broker: str | Broker = DEFAULT_BROKER,
        *,
        prefix: str = "edgealloc",
        regions: str | PathLike[str] | None = None,
        batch: int = 100,
        timeout: float = 10.0,
        on_error: Callable[[str], None] | None = None,
        message_bytes: int = MESSAGE_BYTES,
        min_move_m: float = 0.0,
        resume_s: float = 0.0,
    ) -> None:
        name = identifier(name, "gateway")
        if not 1 <= batch <= _LIMITS.events_per_message:
            raise ValueError(f"batch must be from 1 to {_LIMITS.events_per_message}")
        if message_bytes < LEAST_MESSAGE_BYTES:
            raise ValueError(f"message_bytes must be at least {LEAST_MESSAGE_BYTES}")
        self._min_move_m, resume_s = number(min_move_m, "min_move_m", 0, 1e9), number(resume_s, "resume_s", 0, 1e9)
        broker, prefixes, self._router = resolve(broker, prefix, regions)
        report = on_error or (lambda error: log.warning("gateway %s: %s", name, error))
        self._channels = {
            each: Channel(broker, each, name, batch, message_bytes, resume_s, report) for each in prefixes
        }
        self._prefix = prefixes[0]
        self._timeout = timeout
        self._homes: dict[str, str] = {}
        self._terms: dict[str, Terms] = {}  # of the users who have any
        self._unstated: set[str] = set()  # users who came by a move, and whose terms only the daemon knows
        self._sent: dict[str, tuple[float, float]] = {}  # each user's last position, if moves may be held back
        self._rooms: dict[str, tuple[str, int]] = {}  # each with its prefix, and its number of members here

    async def __aenter__(self) -> Self:
        try:
            for channel in self._channels.values():
                await channel.open(self._timeout)
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        """Send what is waiting and go offline. The daemon releases the users after its grace time."""
        await asyncio.gather(*(channel.close() for channel in self._channels.values()))

    async def join(
        self,
        user: str,
        lat: float | None = None,
        lon: float | None = None,
        *,
        servers: Servers | None = None,
        anywhere: bool = False,
        terms: Mapping[str, Any] | None = None,
    ) -> None:
        """Say that a user is here: at a position, in reach of these servers, or of every server (`anywhere`).

        `servers` is a list of ids, or each id with its measured round trip in ms. `terms` may have `priority`,
        `max_level`, `labels`, `max_rtt_ms`, `pinned`, `room` and `room_size`.
        """
        await self._place(b"join", user, _checked_where(lat, lon, servers, anywhere), terms or {})

    async def move(
        self,
        user: str,
        lat: float | None = None,
        lon: float | None = None,
        *,
        servers: Servers | None = None,
        anywhere: bool = False,
        terms: Mapping[str, Any] | None = None,
    ) -> bool:
        """Say where a user now is, and return False if that is held back. Without `terms`, it keeps its own."""
        return await self._place(b"move", user, _checked_where(lat, lon, servers, anywhere), terms)

    async def leave(self, user: str) -> None:
        """Say that a user is no longer at this gateway. For one that is not, nothing happens."""
        user = identifier(user, "user")
        if user in self._homes:
            channel = self._channels[self._homes.pop(user)]
            self._forget_terms(user)
            self._sent.pop(user, None)
            channel.leave(user)
            await channel.writable()
        else:  # an earlier run may have had it
            for channel in self._channels.values():
                channel.leave(user)

    def _forget_terms(self, user: str) -> None:
        self._unstated.discard(user)
        if (room := self._terms.pop(user, NO_TERMS).room) is not None:
            prefix, members = self._rooms.pop(room)
            if members > 1:
                self._rooms[room] = prefix, members - 1

    async def flush(self) -> None:
        """Wait until the broker has confirmed everything said so far, through any reconnection."""
        for channel in self._channels.values():
            await channel.flush()

    async def _place(self, kind: bytes, user: str, where: Where, stated: Mapping[str, Any] | None) -> bool:
        user = identifier(user, "user")
        given = decode.where_json(where)
        terms = self._terms.get(user, NO_TERMS) if stated is None else _checked_terms(stated)
        is_unstated = stated is None and (user in self._unstated or user not in self._homes)
        same_terms = stated is None or (terms == self._terms.get(user, NO_TERMS) and user not in self._unstated)
        if kind == b"move" and same_terms and self._is_short(user, where):
            return False
        self._sent.pop(user, None)
        if self._min_move_m and isinstance(where, tuple):
            self._sent[user] = where
        if terms != NO_TERMS or (kind == b"move" and stated is not None):
            given["terms"] = terms_json(terms)
        old = self._homes.get(user)
        self._forget_terms(user)
        if is_unstated:
            given["keep_terms"] = True  # for when this goes into a snapshot
            self._unstated.add(user)
        new = self._router.route(where, old, terms) if self._router else self._prefix
        if terms.room is not None:  # a room lies within one region
            new, members = self._rooms.get(terms.room, (new, 0))
            self._rooms[terms.room] = new, members + 1
        self._channels[new].place(kind, user, msgspec.json.encode({"user": user, **given})[1:-1])
        self._homes[user] = new
        if terms != NO_TERMS:
            self._terms[user] = terms
        if old is not None and old != new:
            self._channels[old].leave(user)
        await self._channels[new].writable()
        return True

    def _is_short(self, user: str, where: Where) -> bool:
        last = self._sent.get(user)
        return bool(last and isinstance(where, tuple) and distance_m(point(*last), point(*where)) < self._min_move_m)


def _checked_where(lat: float | None, lon: float | None, servers: Servers | None, anywhere: bool) -> Where:
    if isinstance(servers, str) or (lat is not None or lon is not None) + (servers is not None) + bool(anywhere) > 1:
        raise FieldError(
            "servers" if servers is not None else "anywhere", "give lat and lon, or a list of servers, or anywhere"
        )
    if servers is not None:
        return decode.where({"servers": dict(servers) if isinstance(servers, Mapping) else list(servers)}, _LIMITS)
    return decode.where({"lat": lat and float(lat), "lon": lon and float(lon), "anywhere": anywhere}, _LIMITS)


def _checked_terms(terms: Mapping[str, Any]) -> Terms:
    if not isinstance(terms, Mapping):
        raise ValueError("terms must be a mapping, such as {'priority': 3}")
    # The daemon lets unknown keys pass, for later releases' sake. Here one can only be a slip.
    for name in terms.keys() - Terms.__struct_fields__:
        raise FieldError("terms", f"{name!r} is not one of {', '.join(Terms.__struct_fields__)}")
    return decode_terms(dict(terms))
