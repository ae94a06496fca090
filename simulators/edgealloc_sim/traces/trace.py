"""The trace format: JSON Lines, one event a line, in order of time."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from edgealloc.core.events import Resume, Review, Saved, Tick
from edgealloc.core.geometry import Cells
from edgealloc.core.model import MAX_AMOUNT, NO_TERMS, Model, PolicyName, ServerSpec, Status, Terms, Where, exact
from edgealloc.protocol import decode
from edgealloc.protocol.fields import identifier
from edgealloc.protocol.terms import decode_terms
from edgealloc.settings.schema import Limits, Settings
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.source import Source
from edgealloc.system.text import Text

_CATCHMENTS = Cells(400)
_LIMITS = Limits()


class TraceEvent(msgspec.Struct, omit_defaults=True, gc=False):
    """One line of a trace."""

    t: Annotated[float, msgspec.Meta(ge=0, le=1e12)]  # seconds
    type: Literal["join", "move", "leave", "server", "time"]  # the last only lets time pass
    user: str | int = ""
    gateway: str | int = ""
    lat: float | None = None
    lon: float | None = None
    servers: list[str] | dict[str, float | None] | None = None
    server: str | int = ""
    status: Status | None = None
    capacity: dict[str, Annotated[float, msgspec.Meta(ge=0, le=MAX_AMOUNT)]] | None = None
    terms: Any = None  # an object; anything else is an extra key, as in the protocol
    anywhere: bool = False

    def terms_after(self, before: Terms | None, levels: Sequence[str] = ()) -> Terms:
        """Return the user's terms after this join or move. `before` is None for a user who was not there."""
        if isinstance(self.terms, dict):
            return decode_terms(self.terms, levels)
        return before if before is not None and self.type == "move" else NO_TERMS

    @property
    def where(self) -> Where:
        lat, lon = self.lat, self.lon
        by_position = self.servers is None and not self.anywhere
        if by_position and lat is not None and lon is not None and abs(lat) <= 90 and abs(lon) <= 180:
            return lat, lon
        return decode.where(
            {"lat": self.lat, "lon": self.lon, "servers": self.servers, "anywhere": self.anywhere}, _LIMITS
        )


class Reported(TraceEvent, kw_only=True, gc=False):
    """A history's join, move or leave, which the daemon has checked."""

    place: Where
    asked: Terms
    at_once: bool = False
    together: int = 0  # those that are decided as one count down to 1: a room's joins, or the users of an opening
    opening: bool = False  # it was there at the start, or after a gap,
    saved: Saved | None = None  # and is to have what it had then

    def terms_after(self, before: Terms | None, levels: Sequence[str] = ()) -> Terms:
        return self.asked

    @property
    def where(self) -> Where:
        return self.place


class Described(TraceEvent, kw_only=True, gc=False):
    """A history's news of a server."""

    spec: ServerSpec | None  # None: it stays as the servers file has it
    shares: tuple[float, ...]  # of each resource, that its measured load allowed
    resuming: bool
    on: bool  # it was paid for, whatever its health

    def usable(self, spec: ServerSpec) -> ServerSpec:
        amounts = zip(spec.capacity, self.shares, strict=True)
        return msgspec.structs.replace(
            spec, capacity=tuple(a if share == 1 else round(a * share) for a, share in amounts)
        )


class Prompted(TraceEvent, kw_only=True, gc=False):
    """What else happened to a history's daemon."""

    settings: Settings | None = None
    policy: PolicyName | None = None  # None: the one that is being tried goes on
    starts: bool = False  # what came before was a warm-up, and does not count
    ticks_follow: bool = False  # with these settings, timers are to run when the daemon's did
    event: Review | Resume | Tick | None = None


def changed(server: ServerSpec, event: TraceEvent, model: Model) -> ServerSpec:
    """Return the server, as it is stated, after an event about it."""
    if isinstance(event, Described):
        return msgspec.structs.replace(event.spec or server, status=event.status)
    given = event.capacity or {}
    capacity = tuple(
        exact(given[r]) if r in given else a for r, a in zip(model.resources, server.capacity, strict=True)
    )
    return msgspec.structs.replace(server, capacity=capacity, status=event.status or server.status)


def checked_trace(events: Iterable[TraceEvent], servers: Sequence[ServerSpec], model: Model) -> Iterator[TraceEvent]:
    """Yield the events, and refuse one that these servers and levels know nothing of."""
    known, levels = {server.id for server in servers}, [level.name for level in model.levels]
    for event in events:
        if event.type == "server":
            if event.server not in known:
                raise EdgeallocError(f"at t={event.t} the trace names {event.server}, which is not in the servers file")
            if unknown := set(event.capacity or ()) - set(model.resources):
                raise EdgeallocError(f"at t={event.t} the trace names the unknown resource {min(unknown)}")
        elif event.terms:
            try:
                event.terms_after(None, levels)
            except ValueError as error:
                raise EdgeallocError(f"at t={event.t} in the trace, for {event.user}: {error}") from None
        yield event


def gateway_at(lat: float, lon: float, gateways: int) -> str:
    """Return the gateway that serves a position. Each has a patchwork of squares, so movers change gateway."""
    return f"g{zlib.crc32(str(_CATCHMENTS.at(lat, lon)).encode()) % gateways + 1}"


def sighting(
    t: float, kind: Literal["join", "move"], user: str, spot: tuple[float, float], gateways: int
) -> TraceEvent:
    return TraceEvent(round(t, 3), kind, user, gateway_at(*spot, gateways), *spot)


def servers_beside(trace: Path) -> Path:
    return trace.parent / f"{trace.stem}.servers.csv"


def write_trace(path: Path, events: Iterable[TraceEvent]) -> None:
    encode = msgspec.json.Encoder().encode
    with path.open("wb") as file:
        for event in events:
            file.write(encode(event) + b"\n")


def _decode(decoder: msgspec.json.Decoder[TraceEvent], line: str) -> TraceEvent:
    try:
        return decoder.decode(line)
    except msgspec.ValidationError:  # as in the protocol, case does not count in these words
        fields = msgspec.json.decode(line, type=dict[str, Any])
        words = {key: fields[key].strip().lower() for key in ("type", "status") if isinstance(fields.get(key), str)}
        return msgspec.convert(fields | words, TraceEvent, strict=False)


def stream_trace(path: Path) -> Iterator[TraceEvent]:
    """Yield the events in the order of the file."""
    decoder, checked, empty = msgspec.json.Decoder(TraceEvent, strict=False), lru_cache(4096)(identifier), True
    for number, line in enumerate(Text(Source(path)).strict_lines(), start=1):
        if not line.strip():
            continue
        try:
            event = _decode(decoder, line)
            if event.type == "server":
                event.server = identifier(event.server, "server")
            elif event.type != "time":
                event.user = checked(event.user, "user")
                event.gateway = checked("g1" if event.gateway == "" else event.gateway, "gateway")
                if event.type != "leave":
                    _ = event.where, event.terms_after(None)
        except (msgspec.MsgspecError, ValueError, RecursionError) as error:
            hint = "; make a trace with edgealloc-sim generate" if empty and not line.lstrip().startswith("{") else ""
            raise EdgeallocError(f"{path}, line {number}: {error}{hint}") from None
        empty = False
        yield event
    if empty:
        raise EdgeallocError(f"{path}: has no events; make a trace with edgealloc-sim generate")


def read_trace(path: Path) -> list[TraceEvent]:
    return sorted(stream_trace(path), key=lambda event: event.t)
