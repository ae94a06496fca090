"""The values of format 1. A field may be added at the end, with a default; anything else is a new format."""

from collections.abc import Iterable, Iterator
from typing import Literal, TypeVar

import msgspec
from msgspec import Struct

from edgealloc.core.model import ANYWHERE, NO_TERMS, Terms, Where
from edgealloc.protocol.server_state import ServerUpdate
from edgealloc.settings.schema import Settings

from .base import Kind, Store, damaged

T = TypeVar("T")


class Report(Struct, array_like=True, gc=False):
    """What a lingering user last said, which does not count yet. With neither a position nor names, it has left."""

    position: tuple[float, float] | None = None
    named: tuple[str, ...] | None = None
    round_trips: tuple[float | None, ...] | None = None
    terms: Terms | None = None


class UserRecord(Struct, array_like=True, tag="u", gc=False, omit_defaults=True):
    """A user, with where it is and what it has."""

    gateway: str
    arrival: int
    rev: int
    position: tuple[float, float] | None
    named: tuple[str, ...] | None
    server: str | None
    level: str | None
    changed_at: float | None = None  # Unix time
    terms: Terms | None = None
    round_trips: tuple[float | None, ...] | None = None  # in ms, for each of `named`
    deferred: Report | None = None
    claims: dict[str, int] | None = None  # former gateways that have not let it go, each with a digest of its last word


Placed = TypeVar("Placed", UserRecord, Report)


def write_place(record: Placed, where: Where, terms: Terms) -> Placed:
    if isinstance(where, tuple):
        record.position = where
    else:
        record.named, record.round_trips = tuple(where), None if isinstance(where, list) else tuple(where.values())
    if terms != NO_TERMS:
        record.terms = terms
    return record


def read_place(record: UserRecord | Report) -> Where:
    if record.position is not None:
        return record.position
    named = list(record.named or ())
    if named == ANYWHERE:
        return ANYWHERE  # one object for all such users
    return named if record.round_trips is None else dict(zip(named, record.round_trips, strict=False))


class DeviceRecord(Struct, array_like=True, gc=False):
    """The last fix of one of a user's devices."""

    position: tuple[float, float]
    accuracy_m: float = 0.0
    time: float | None = None  # by its own clock
    heard_at: float = 0.0  # Unix time
    behind: tuple[float, float] | None = None  # since when it has sent only older fixes, and the time of the last


class RoomEnd(Struct, array_like=True, gc=False):
    """What a user had when it left with its room. A request that comes late may show that it was no member by then."""

    room: str
    at_us: int
    placed_us: int
    terms_us: int
    place: Report


class SharedRecord(Struct, array_like=True, gc=False):
    """What is added for a user who belongs to no gateway, and kept for a while after it has left."""

    idle_s: float = 0.0
    placed_us: int = 0  # the stamps of the requests that set its place, or ended it,
    terms_us: int = 0  # and its terms
    gateway: str = ""  # that last placed it
    accuracy_m: float = 0.0  # of its position
    devices: dict[str, DeviceRecord] | None = None
    left_at: float | None = None  # Unix time
    dormant: Report | None = None  # what it had, if it left by falling silent
    room_end: RoomEnd | None = None
    former: tuple[str, str | None, int] | None = None  # the gateway that owned it, its boot, and a digest of its word
    ends: tuple[int, ...] = ()  # in the record of a room: the stamps of its last ends

    @property
    def next_us(self) -> int:
        """The stamp for a request that has none, and so counts as it arrives."""
        return max(self.placed_us, self.terms_us) + 1


class ClearRecord(Struct, array_like=True, tag="c", gc=False):
    """A user who has left, kept until brokers can be trusted to have dropped its assignment."""

    at: float  # Unix time


class RoomRecord(Struct, array_like=True, gc=False):
    """A room. Its members' records say that they belong to it."""

    server: str | None
    size: int
    opened: float | None  # Unix time, while it waits for members
    kept: int


class ServerRecord(Struct, omit_defaults=True):
    """A server, as messages and the servers file have left it."""

    number: int
    fields: ServerUpdate  # all of them, as they are now
    in_file: ServerUpdate | None = None  # its row when the servers file was last read
    retired: tuple[str, ...] = ()  # earlier boots
    unfinished: bool = False  # its last change had not reached all its users yet
    usable_share: float = 1.0  # of its capacity, as its measured load has shown


class HealthRecord(Struct, omit_defaults=True):
    """A server's life. Release 064c479 knows only the first three fields, which say roughly the same as `state`."""

    offline: Literal["said", "silent"] | None = None
    held: bool = False  # it went offline together with many others
    emptied: bool = False  # its time is up
    state: str | None = None


class GatewayRecord(Struct):
    """A gateway, with how far its numbered events have been applied."""

    boot: str | None
    floor: int
    ahead: dict[int, str | None]  # still read; written as records of the kind "ahead"
    retired: dict[str, int]
    offline: bool
    answers_resync: bool


class AheadRecord(Struct, array_like=True, gc=False):
    """An event that came behind a gap. Its key is GATEWAY/SEQ."""

    boot: str
    user: str | None
    keeps_terms: bool = False


class ParkedRecord(Struct, array_like=True, gc=False):
    """A message that is acknowledged and not yet applied. Its key is its place in the order of arrival."""

    topic: str
    payload: bytes
    retained: bool


class RevRecord(Struct, tag="rev"):
    """The highest rev that has been given, and what is to be done about revs that this state does not know."""

    rev: int
    state: str = ""  # tells this state from another on the same prefix
    renumber: bool = False  # devices may have heard higher revs, so the next start gives every user a new one
    sweep: bool = False  # the broker may retain assignments of users that this state does not know
    loaded: int | None = None  # `rev` as a daemon found it, until it has been compared with the broker's


class ModelRecord(Struct, tag="model"):
    """The settings that shape assignments, to tell at the next start what has changed."""

    demands: dict[str, dict[str, int]]
    qoe: dict[str, float]
    cloud_endpoint: str | None
    policy: str | None = None
    rtt_ms_per_km: float = 0.0


def model_record(settings: Settings) -> ModelRecord:
    model = settings.model()
    return ModelRecord(
        {level.name: dict(zip(model.resources, level.demand, strict=True)) for level in model.levels},
        {level.name: level.qoe for level in model.levels},
        settings.cloud_endpoint,
        settings.policy,
        settings.rtt_ms_per_km,
    )


def decoded(
    name: str, kind: Kind, rows: Iterable[tuple[str, str]], decoder: msgspec.json.Decoder[T]
) -> Iterator[tuple[str, T]]:
    key = ""
    try:
        for key, value in rows:
            yield key, decoder.decode(value)
    except (msgspec.MsgspecError, TypeError) as error:
        raise damaged(name, f"{kind} {key!r}: {error}") from None


def read(store: Store, kind: Kind, decoder: msgspec.json.Decoder[T]) -> Iterator[tuple[str, T]]:
    return decoded(store.name, kind, store.load(kind), decoder)
