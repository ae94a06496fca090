"""An engine from a store, brought in line with today's settings and servers file."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import msgspec

from edgealloc.core.entities import CLOUD, User
from edgealloc.core.model import ServerSpec
from edgealloc.settings.schema import Settings
from edgealloc.store.base import Store, damaged
from edgealloc.store.records import (
    AheadRecord,
    ClearRecord,
    GatewayRecord,
    ModelRecord,
    RevRecord,
    ServerRecord,
    UserRecord,
    read,
)
from edgealloc.system.host import host

from .clock import Clock
from .engine import Engine
from .journal import CLEAR_AGE_S

_CLEARS_STAY_S = 600  # at least, after a start whose clock may be wrong
_META: msgspec.json.Decoder[RevRecord | ModelRecord] = msgspec.json.Decoder(RevRecord | ModelRecord)
_USERS: msgspec.json.Decoder[UserRecord | ClearRecord] = msgspec.json.Decoder(UserRecord | ClearRecord)


def recover(store: Store, settings: Settings, servers: Sequence[ServerSpec] | None) -> Engine:
    """Return the stored state. Any repairs are in its first batch."""
    engine = Engine(settings, Clock(host().monotonic(), host().wall()))
    allocator, model = engine.allocator, engine.allocator.model
    now = ModelRecord(
        {level.name: dict(zip(model.resources, level.demand, strict=True)) for level in model.levels},
        {level.name: level.qoe for level in model.levels},
        settings.cloud_endpoint,
    )
    before, revs = now, RevRecord(0)
    for _, record in read(store, "meta", _META):
        if isinstance(record, RevRecord):
            revs = record
        else:
            before = record
    engine.meta["model"] = now
    engine.journal.rev, engine.journal.stored_rev = max(engine.journal.rev, revs.rev), revs.rev
    engine.state_id, engine.sweep_due = revs.state or host().token(), revs.sweep
    engine.record_rev()
    allocator.state.cause = "restart", None, None

    engine.fleet.restore(read(store, "server", msgspec.json.Decoder(ServerRecord)), servers or ())
    stored = {name: server.spec for name, server in allocator.servers.items()}
    # The file comes before the users, so that each is judged once, against the servers as they now are.
    if servers is not None:
        engine.fleet.apply_file(servers)
    ahead: dict[str, dict[int, AheadRecord]] = defaultdict(dict)
    for key, entry in read(store, "ahead", msgspec.json.Decoder(AheadRecord)):
        gateway_id, _, seq = key.partition("/")
        ahead[gateway_id][int(seq)] = entry
    for gateway_id, gateway in read(store, "gateway", msgspec.json.Decoder(GatewayRecord)):
        engine.gateways.restore(gateway_id, gateway, ahead[gateway_id])
    allocator.restore(_users(store, engine))

    edited = {name for name in engine.fleet.dirty if name in allocator.servers}
    if before.demands != now.demands or edited:
        allocator.admit_waiting(allocator.servers if before.demands != now.demands else sorted(edited))
    # What a payload says can change though the user stays where it is, and then it needs a new rev.
    for name in sorted(edited & stored.keys()):
        if stored[name].endpoint != allocator.servers[name].spec.endpoint:
            allocator.announce(allocator.servers[name].users)
    covers_alike = all(
        name in edited and name in stored and stored[name].disc == allocator.servers[name].spec.disc
        for name in engine.fleet.dirty
    )
    if before.cloud_endpoint != now.cloud_endpoint or not covers_alike:  # the reason may have changed
        allocator.announce(user for user in allocator.users.values() if user.server is None)
    if revalued := {i for i, lv in enumerate(model.levels) if before.qoe.get(lv.name, lv.qoe) != lv.qoe}:
        allocator.announce(user for user in allocator.users.values() if user.level in revalued)
    if revs.renumber:
        allocator.announce(allocator.users.values())
    return engine


def _users(store: Store, engine: Engine) -> Iterator[tuple[User, str | None]]:
    levels: dict[str | None, int] = {level.name: i for i, level in enumerate(engine.allocator.model.levels)}
    gateways, clears = engine.gateways.known, []
    for user_id, record in read(store, "user", _USERS):
        if isinstance(record, ClearRecord):
            clears.append((record.at, user_id))
            continue
        gateway = gateways.get(record.gateway)
        if gateway is None:
            raise damaged(store.name, f"the gateway of user {user_id!r} is missing")
        user = User(user_id, record.arrival)
        gateway.users.add(user)
        user.locate(record.position or list(record.named or ()))
        user.gateway, user.rev, user.level = gateway.id, record.rev, levels.get(record.level, CLOUD)
        yield user, record.server
    latest = engine.clock.wall
    earliest = latest - CLEAR_AGE_S + _CLEARS_STAY_S
    engine.journal.clears.update((user_id, min(max(at, earliest), latest)) for at, user_id in sorted(clears))
