"""An engine from a store, brought in line with today's settings and servers file."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import msgspec

from edgealloc.core.entities import CLOUD, NEVER, User
from edgealloc.core.events import Announce, Leave, Place, Restore, Review, Saved, SavedRoom
from edgealloc.core.model import NO_TERMS, ServerSpec
from edgealloc.engine.context import RESTART, Cause, Clock
from edgealloc.engine.engine import Engine
from edgealloc.engine.output.journal import CLEAR_AGE_S
from edgealloc.protocol.topics import SELF
from edgealloc.settings.schema import Settings
from edgealloc.store.base import Store, damaged
from edgealloc.store.records import (
    AheadRecord,
    ClearRecord,
    GatewayRecord,
    HealthRecord,
    ModelRecord,
    Report,
    RevRecord,
    RoomRecord,
    ServerRecord,
    SharedRecord,
    UserRecord,
    decoded,
    model_record,
    read,
    read_place,
)
from edgealloc.system.host import host

_REV_MARGIN = 200_000  # what is known of the revs that devices have heard may be a second old
_LOT_DEGREES = 0.01
_CLEARS_STAY_S = 600  # at least, after a start whose clock may be wrong
META: msgspec.json.Decoder[RevRecord | ModelRecord] = msgspec.json.Decoder(RevRecord | ModelRecord)
_ROOMS = msgspec.json.Decoder(RoomRecord)
USERS: msgspec.json.Decoder[UserRecord | ClearRecord] = msgspec.json.Decoder(UserRecord | ClearRecord)


def ask_for_new_revs(store: Store, heard: int) -> None:
    """Have the next load treat the state as a restored one: devices have heard revs that it does not know."""
    stored = dict(read(store, "meta", META)).get("rev")
    revs = stored if isinstance(stored, RevRecord) else RevRecord(0)
    store.commit(
        {"meta": {"rev": RevRecord(max(revs.rev, heard) + _REV_MARGIN, revs.state, renumber=True, sweep=True)}}
    )


def recover(store: Store, settings: Settings, servers: Sequence[ServerSpec] | None) -> Engine:
    """Return the stored state. Any repairs are in its first batch."""
    engine = Engine(settings, Clock(host().monotonic(), host().wall()))
    allocator, fleet, now = engine.allocator, engine.fleet, model_record(settings)
    meta = dict(read(store, "meta", META))
    before, revs = meta.get("model", now), meta.get("rev", RevRecord(0))
    if not (isinstance(before, ModelRecord) and isinstance(revs, RevRecord)):
        raise damaged(store.name, "its own records are of the wrong kind")
    engine.take_revs(revs)
    engine.meta["model"] = now

    for server_id, health in read(store, "health", msgspec.json.Decoder(HealthRecord)):
        engine.health.restore(server_id, health)
    cut_short = fleet.restore(read(store, "server", msgspec.json.Decoder(ServerRecord)), servers or ())
    stored = {name: spec for name, spec in fleet.specs.items() if name not in cut_short}
    # The file comes before the users, so that each is judged once, against the servers as they now are.
    for server_id, row in fleet.file_edits(servers).items() if servers is not None else ():
        for _ in fleet.apply_row(server_id, row, RESTART):
            pass
    restore_gateways(engine, store)
    restore_users(engine, store.name, stored_users(store), saved_rooms(store.name, store.load("room")))
    restore_shared(engine, store)
    engine.journal.tally.restart()
    _review(engine, before, now, stored)
    if revs.renumber:
        engine.health.doubt_all()
        _announce(engine, allocator.users.values())
    return engine


def _review(engine: Engine, before: ModelRecord, now: ModelRecord, stored: dict[str, ServerSpec]) -> None:
    """Use the capacity that other settings or servers make, and give a new rev to whatever now reads differently."""
    allocator, specs = engine.allocator, engine.fleet.specs
    edited = sorted(name for name in engine.fleet.dirty if name in specs)
    resized = [name for name in edited if name not in stored or stored[name].capacity != specs[name].capacity]
    everywhere = (before.demands, before.policy, before.rtt_ms_per_km) != (now.demands, now.policy, now.rtt_ms_per_km)
    for event in (Review(resized, relevel=True), Review(list(specs) if everywhere else edited)):
        allocator.apply(msgspec.structs.replace(event, at=engine.clock.wall, cause=RESTART))
    for name in edited:
        if name not in stored or stored[name].endpoint != specs[name].endpoint:
            _announce(engine, allocator.servers[name].users)
    covers_alike = all(
        name in specs
        and name in stored
        and (stored[name].disc, stored[name].labels) == (specs[name].disc, specs[name].labels)
        for name in engine.fleet.dirty
    )
    if (before.cloud_endpoint, before.rtt_ms_per_km) != (now.cloud_endpoint, now.rtt_ms_per_km) or not covers_alike:
        _announce(engine, (user for user in allocator.users.values() if user.server is None))  # the reason may differ
    if revalued := {i for i, lv in enumerate(allocator.model.levels) if before.qoe.get(lv.name, lv.qoe) != lv.qoe}:
        _announce(engine, (user for user in allocator.users.values() if user.level in revalued))


def _announce(engine: Engine, users: Iterable[User]) -> None:
    engine.allocator.apply(Announce(list(users), at=engine.clock.wall, cause=RESTART))


def restore_gateways(engine: Engine, store: Store) -> None:
    ahead: dict[str, dict[int, AheadRecord]] = defaultdict(dict)
    for key, entry in read(store, "ahead", msgspec.json.Decoder(AheadRecord)):
        gateway_id, _, seq = key.partition("/")
        ahead[gateway_id][int(seq)] = entry
    for gateway_id, gateway in read(store, "gateway", msgspec.json.Decoder(GatewayRecord)):
        engine.gateways.restore(gateway_id, gateway, ahead[gateway_id])


def restore_shared(engine: Engine, store: Store) -> None:
    engine.shared.restore(read(store, "shared", msgspec.json.Decoder(SharedRecord)))


def _deferred(user_id: str, report: Report) -> Place | Leave:
    if report.position is None and report.named is None:
        return Leave(user_id, cause=Cause("leave", user_id))
    return Place(user_id, read_place(report), report.terms or NO_TERMS, cause=Cause("move", user_id))


def stored_users(store: Store) -> Iterator[tuple[str, UserRecord | ClearRecord]]:
    """Yield neighbours one after another. They share servers, which a large state then finds in the cache."""
    lots: dict[object, list[tuple[str, UserRecord | ClearRecord]]] = defaultdict(list)
    for user_id, record in read(store, "user", USERS):
        spot = record.position if isinstance(record, UserRecord) else None
        lots[spot and (spot[0] // _LOT_DEGREES, spot[1] // _LOT_DEGREES)].append((user_id, record))
    while lots:
        yield from lots.popitem()[1]


def saved_rooms(name: str, rows: Iterable[tuple[str, str]]) -> Iterator[SavedRoom]:
    for room_id, room in decoded(name, "room", rows, _ROOMS):
        yield SavedRoom(room_id, room.server, room.size, room.opened, room.kept)


def restore_users(
    engine: Engine, name: str, records: Iterable[tuple[str, UserRecord | ClearRecord]], rooms: Iterable[SavedRoom] = ()
) -> None:
    engine.allocator.apply(Restore(_users(engine, name, records), rooms, at=engine.clock.wall, cause=RESTART))


def _users(engine: Engine, name: str, records: Iterable[tuple[str, UserRecord | ClearRecord]]) -> Iterator[Saved]:
    levels: dict[str | None, int] = {level.name: i for i, level in enumerate(engine.allocator.model.levels)}
    journal, clears, now = engine.journal, [], engine.clock.now
    for user_id, record in records:
        if isinstance(record, ClearRecord):
            clears.append((record.at, user_id))
            continue
        gateway = engine.gateways.nobody if record.gateway == SELF else engine.gateways.known.get(record.gateway)
        if gateway is None:
            raise damaged(name, f"the gateway of user {user_id!r} is missing")
        engine.owners.of[user_id], gateway.users[user_id], journal.revs[user_id] = gateway, None, record.rev
        for claimant, said in (record.claims or {}).items():
            engine.owners.claims.add(claimant, user_id, said)
        terms, level = record.terms or NO_TERMS, levels.get(record.level, CLOUD)
        changed_at = record.changed_at or NEVER
        deferred = _deferred(user_id, record.deferred) if record.deferred else None
        yield Saved(user_id, record.arrival, read_place(record), terms, record.server, level, changed_at, deferred)
        journal.tally.see(user_id, journal.seat(engine.allocator.users[user_id]), terms.priority, now)
    latest = engine.clock.wall
    earliest = latest - CLEAR_AGE_S + _CLEARS_STAY_S
    journal.clears.update((user_id, min(max(at, earliest), latest)) for at, user_id in sorted(clears))
