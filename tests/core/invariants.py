"""Everything that must hold of an allocator between events, worked out again from nothing."""

from collections import Counter
from math import inf

from edgealloc.core.entities import CLOUD, Binding, in_turn
from edgealloc_sim.live.audit import haversine_m


def covers(spec, user, margin_m=0):
    if user.position is None:
        return spec.id in user.where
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
        and (not user.server or user.terms.room is not None or round_trip(spec, user, per_km) < inf)
    )


def validate(allocator):
    state, model = allocator._state, allocator.model
    users, servers = list(state.users.values()), sorted(state.servers.values(), key=lambda s: s.number)
    names = [level.name for level in model.levels]
    assert not state.unsettled
    for user in users:
        covering = [server for server in servers if covers(server.spec, user)]
        assert user.covered == bool(covering)
        own = tuple(s for s in servers if allowed(s, user, allocator.tuning))
        room = allocator.rooms[user.terms.room] if user.terms.room else None
        assert user.group.servers == (tuple(s for s in own if s is room.server) if room else own)
        if room:
            assert room.members[user].servers == own
            assert user.server or not own or user.reason == ("room_full" if room.server in own else "room_elsewhere")
        lingers = allocator.lingering.of.get(user)
        assert lingers is None or lingers.server is user.server
        top = names.index(user.terms.max_level) if user.terms.max_level in names else len(names) - 1
        binding = Binding.PINNED if user.terms.pinned or lingers else Binding.BOUND if room else Binding.FREE
        assert (user.group.kind, user.group.binding) == ((user.terms.priority, top), binding)
        assert user.level <= top
        assert (user.server is None) == (user.level == CLOUD)
        assert user.server is None or (user.server in user.group.servers and user.server.spec.status != "down")
    assert {group: group.size for group in state.groups.values()} == Counter(user.group for user in users)
    waiting = {}
    for user in sorted((user for user in users if not user.server and user.group.servers), key=lambda u: u.arrival):
        waiting.setdefault(user.group, []).append(user)
    assert {group: group.waiting for group in state.groups.values() if group.waiting is not None} == waiting
    for server in servers:
        _validate_server(model, server, [user for user in users if user.server is server])
        assert set(server.sources) == {other for other in servers if server in other.targets}
        queued = sorted((g.kind, g.loss(server), g.order) for g in waiting if server in g.servers)
        assert [(kind, *entry[:2]) for kind, queue in sorted(server.waiting.items()) for entry in queue] == queued
        assert all(server.waiting.values())
    assert [s for _, s in state.spare_index.in_order()] == sorted(
        servers, key=lambda s: (s.levels_with_newcomer, s.spare, -s.number)
    )
    assert state.counts == [sum(user.level == level for user in users) for level in range(len(names))]
    _validate_rooms(allocator, users, servers)
    grid = allocator.coverage.users
    listed = Counter(user for lot in grid._lots.values() for user in lot)
    assert listed == +Counter({user: 1 if user.position else len(user.where) for user in users})
    assert grid.names == sum(len(user.where) for user in users if not user.position)


def _validate_rooms(allocator, users, servers):
    """No room is split, none could do better elsewhere, and each keeps the seats that it may."""
    assert set(allocator.rooms) == {user.terms.room for user in users} - {None}
    for server in servers:
        hosted = [room for room in allocator.rooms.values() if room.server is server]
        assert (server.kept, set(allocator.rooms_on.get(server, ()))) == (sum(r.kept for r in hosted), set(hosted))
    for name, room in allocator.rooms.items():
        members = [user for user in users if user.terms.room == name]
        served, waiting = {user for user in members if user.server}, {u for u in members if u.reason == "room_full"}
        assert (set(room.members), room.served, room.waiting) == (set(members), served, waiting)
        assert {user.server for user in served} <= {room.server} <= {None, *servers}
        assert room.size >= max(user.terms.room_size or 0 for user in members)
        able = Counter(server for user in members for server in room.members[user].servers)
        assert (room.able, bool(able)) == (able, room.server in able)
        assert room.kept <= (wanted := max(0, room.size - len(members) + len(waiting)) * (room.opened is not None))
        if allocator.draining:  # which has the first claim on seats
            continue
        if room.server and room.server.has_seat:
            assert not waiting
            assert room.kept == wanted or room.size > allocator.model.limits(room.server.total)[0]
        if not (served and any(user.group.binding is Binding.PINNED for user in members)):
            assert all(min(count, s.free_seats) <= len(served) for s, count in able.items() if s is not room.server)


def _validate_server(model, server, own):
    levels = range(len(model.levels))
    assert (server.size, server.total) == (len(own), server.spec.capacity)
    kept = [server.kept * need for need in model.levels[0].demand]
    assert [a + b for a, b in zip(server.capacity, kept, strict=True)] == list(server.total)  # none is given away
    assert set(server.cohorts) == {user.group.kind for user in own}
    for kind, cohort in server.cohorts.items():
        alike = sorted((user for user in own if user.group.kind == kind), key=in_turn)
        assert (cohort.levels, cohort.size) == (
            [[u for u in alike if u.level == level] for level in levels],
            len(alike),
        )
    assert server.counts == [sum(user.level == level for user in own) for level in levels]
    assert server.tops == [sum(user.group.kind.top == level for user in own) for level in levels]

    def fit(chosen, capacity=server.capacity):
        return all(sum(model.levels[lv].demand[r] for lv in chosen) <= have for r, have in enumerate(capacity))

    assert fit([user.level for user in own], server.total)
    assert fit([0] * len(own))
    free = [user for user in own if not user.group.binding]
    assert server.targets == Counter(other for user in free for other in user.group.servers if other is not server)
    reached = sum(fit([level, *(min(level, user.group.kind.top) for user in own)]) for level in levels)
    assert server.levels_with_newcomer == (reached if server.spec.status == "up" else 0)


def waiting_beside_a_free_seat(allocator):
    seat = allocator.model.levels[0].demand
    return [
        (user.id, server.id)
        for user in allocator.users.values()
        for server in (() if user.server else user.group.servers)
        if server.open
        and all(a + b <= c for a, b, c in zip(allocator.model.used(server.counts), seat, server.capacity, strict=True))
    ]
