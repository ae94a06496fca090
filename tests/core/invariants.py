"""Everything that must hold of an allocator between events, worked out again from nothing."""

from collections import Counter
from math import inf

from edgealloc.core.entities import CLOUD, Binding, Room, in_turn
from edgealloc.core.model import ANYWHERE
from edgealloc_sim.live.audit import haversine_m


def covers(spec, user, margin_m=0):
    if user.position is None:
        return spec.id in user.where or user.where == ANYWHERE
    disc = spec.disc
    return bool(disc) and haversine_m(*user.position, disc.lat, disc.lon) <= disc.radius_m + margin_m


def round_trip(spec, user, ms_per_km):
    if user.position:
        return ms_per_km * haversine_m(*user.position, spec.disc.lat, spec.disc.lon) / 1000
    if isinstance(user.where, list) or set(user.where.values()) == {None}:
        return 0
    return inf if user.where[spec.id] is None else user.where[spec.id]


def meets(spec, user, ms_per_km, margin_ms=0):
    terms = user.terms
    longest = inf if terms.max_rtt_ms is None else terms.max_rtt_ms + margin_ms
    return set(terms.labels) <= set(spec.labels) and round_trip(spec, user, ms_per_km) <= longest


def allowed(server, user, tuning):
    spec, per_km = server.spec, tuning.rtt_ms_per_km
    if server is user.server:
        return covers(spec, user, tuning.coverage_margin_m) and meets(spec, user, per_km, tuning.rtt_margin_ms)
    return (
        covers(spec, user)
        and meets(spec, user, per_km)
        and (not user.server or user.party is not user or round_trip(spec, user, per_km) < inf)
    )


def validate(allocator):
    state, model = allocator._state, allocator.model
    users, servers = list(state.users.values()), sorted(state.servers.values(), key=lambda s: s.number)
    names = [level.name for level in model.levels]
    assert not any([state.unsettled, state.changed, state.changed_rooms, state.unexplained])
    for user in users:
        assert user.covered == any(covers(server.spec, user) for server in servers)
        assert user.group.servers == tuple(s for s in servers if allowed(s, user, allocator.tuning))
        assert user.room is allocator.rooms.get(user.terms.room)
        lingers, alone = user in allocator.lingering, user.party is user
        assert user.server or not lingers
        top = names.index(user.terms.max_level) if user.terms.max_level in names else len(names) - 1
        draining = user.server and user.server.spec.status == "draining"
        binding = Binding.MEMBER if not alone else Binding.DRAINING if draining else Binding.FREE
        binding = Binding.PINNED if user.terms.pinned or (lingers and alone) else binding
        assert (user.group.kind, user.group.binding) == ((user.terms.priority, top), binding)
        assert user.level <= top
        assert (user.server is None) == (user.level == CLOUD)
        assert user.server is None or (user.server in user.group.servers and user.server.spec.status != "down")
    assert {group: group.size for group in state.groups.values()} == Counter(user.group for user in users)
    waiting = {}
    for user in sorted((user for user in users if user.party is user and user.group.servers), key=lambda u: u.arrival):
        if not user.server or (user.group.binding is Binding.DRAINING and user not in user.server.claims):
            waiting.setdefault(user.group, []).append(user)
    assert {group: group.waiting for group in state.groups.values() if group.waiting is not None} == waiting
    for server in servers:
        _validate_server(model, server, [user for user in users if user.server is server])
        assert set(server.sources) == {other for other in servers if server in other.targets}
        assert set(server.room_sources) == {other for other in servers if server in other.room_targets}
        queued = [group for group in waiting if server in group.servers]
        queued += [room for room in state.rooms.values() if server in room.queued]
        assert Counter(entry.waiter for entries in server.waiting.values() for entry in entries) == Counter(queued)
        assert all(entries and entries == sorted(entries) for entries in server.waiting.values())
        claims = {party: n for party, n in server.reserved.items() if party.server is not server}
        assert set(claims) == {party for each in state.draining for party, to in each.claims.items() if to is server}
        assert server.claimed == sum(claims.values())
        assert server.open or not claims
        assert server in state.draining or not server.claims
    assert state.idle == {server for server in servers if server.free_seats and not server.size}
    assert list(state.spare_index.in_order()) == sorted(
        servers, key=lambda s: (s.levels_with_newcomer, s.spare, -s.number)
    )
    assert state.counts == [sum(user.level == level for user in users) for level in range(len(names))]
    _validate_rooms(allocator, users, servers)
    grid = allocator.coverage.users
    listed = Counter(user for lot in grid._lots.values() for user in lot)
    assert listed == +Counter({user: 1 if user.position else len(user.where) for user in users})
    assert grid.names == sum(len(user.where) for user in users if not user.position)


def _validate_rooms(allocator, users, servers):
    """No room is split, and each keeps no more seats than it may."""
    assert set(allocator.rooms) == {user.terms.room for user in users} - {None}
    assert allocator.kept_seats == sum(server.kept for server in servers)
    for server in servers:
        hosted = [room for room in allocator.rooms.values() if room.server is server]
        assert (server.kept, set(server.rooms)) == (sum(room.kept for room in hosted), set(hosted))
    for name, room in allocator.rooms.items():
        members = [user for user in users if user.terms.room == name]
        served = {user for user in members if user.server}
        missing = max(0, room.size - len(members)) * (room.opened is not None)
        assert room.shared == (len(members) + missing > 1) == isinstance(members[0].party, Room)
        waiting = sorted((u for u in members if room.shared and u.group.servers and not u.server), key=in_turn)
        assert (set(room.members), set(room.served), room.waiting) == (set(members), served, waiting)
        assert ({user.server for user in served} or {None}) == {room.server}
        assert room.size >= max(user.terms.room_size or 0 for user in members)
        assert room.reach == Counter(user.group.servers for user in members)
        assert room.priority == max(user.terms.priority for user in members)
        assert room.pinned == sum(user.group.binding is Binding.PINNED for user in served)
        assert room.kept <= missing
        assert not (room.kept and any(room.server in user.group.servers for user in waiting))


def _validate_server(model, server, own):
    levels = range(len(model.levels))
    assert (server.size, server.capacity, server.arriving) == (len(own), server.spec.capacity, {})
    assert set(server.users) == set(own)
    for top, cohort in server.cohorts.items():
        alike = sorted((user for user in own if user.group.kind.top == top), key=in_turn)
        assert cohort == [[user for user in alike if user.level == level] for level in range(top + 1)]
    assert server.counts == [sum(user.level == level for user in own) for level in levels]
    assert server.tops == [sum(user.group.kind.top == level for user in own) for level in levels]
    assert (server.kinds, server.groups) == (Counter(u.group.kind for u in own), Counter(u.group for u in own))

    def fit(chosen):
        return all(sum(model.levels[lv].demand[r] for lv in chosen) <= have for r, have in enumerate(server.capacity))

    reserved = sum(server.reserved.values())
    assert fit([user.level for user in own])
    assert fit([0] * (len(own) + reserved))
    for targets, binding in ((server.targets, Binding.FREE), (server.room_targets, Binding.MEMBER)):
        groups = {user.group for user in own if user.group.binding is binding}
        assert targets == Counter(other for group in groups for other in group.servers if other is not server)
    reached = sum(fit([n] * (reserved + 1) + [min(n, user.group.kind.top) for user in own]) for n in levels)
    assert server.levels_with_newcomer == (reached if server.spec.status == "up" else 0)
    assert bool(server.free_seats) == bool(server.levels_with_newcomer)


def worthless(allocator, user, server):
    """The stated exception: `steady` gives no seat whose round trip would lose more than the level that fits gives."""
    model, tuning, used = allocator.model, allocator.tuning, allocator.model.used(server.counts)
    fitting = [
        level.qoe
        for level in model.levels[: user.group.kind.top + 1]
        if all(a + b <= have for a, b, have in zip(used, level.demand, server.capacity, strict=True))
    ]
    loss = tuning.loss(round_trip(server.spec, user, tuning.rtt_ms_per_km))
    value = user.terms.priority * (max(fitting, default=model.levels[0].qoe) - loss) + tuning.serve_bonus
    return (user.passed_over or {}).get(server) == "no_value" and value <= 1e-6


def waiting_beside_a_free_seat(allocator, lowering=False):
    def has_a_free_seat(server):
        lowest, *higher = [server.size] + [0] * (len(server.counts) - 1) if lowering else server.counts
        used = allocator.model.used([lowest + server.kept + server.claimed + 1, *higher])
        return server.open and all(need <= have for need, have in zip(used, server.capacity, strict=True))

    return [
        (user.id, server.id)
        for user in allocator.users.values()
        for server in (() if user.server else user.group.servers)
        if has_a_free_seat(server) and (user.room is None or user.room.server in (None, server))
        if not worthless(allocator, user, server)
    ]
