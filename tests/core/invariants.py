"""Everything that must hold of an allocator between events, worked out again from nothing."""

from collections import Counter

from edgealloc.core.entities import CLOUD
from edgealloc_sim.live.audit import haversine_m


def covers(spec, user):
    if user.named is not None:
        return spec.id in user.named
    return bool(spec.disc) and haversine_m(user.lat, user.lon, spec.disc.lat, spec.disc.lon) <= spec.disc.radius_m


def validate(allocator):
    state, model = allocator.state, allocator.model
    users, servers = list(state.users.values()), sorted(state.servers.values(), key=lambda s: s.number)
    assert not state.unsettled
    for user in users:
        assert user.group.servers == tuple(s for s in servers if covers(s.spec, user))
        assert (user.server is None) == (user.level == CLOUD)
        assert user.server is None or (user.server in user.group.servers and user.server.spec.status != "down")
    assert {group: group.size for group in state.groups.values()} == Counter(user.group for user in users)
    for key, group in state.groups.items():
        waiting = sorted((u for u in users if u.group is group and not u.server), key=lambda u: u.arrival)
        assert key == group.servers
        assert group.waiting == (waiting if waiting and key else None)
    for server in servers:
        own = [user for user in users if user.server is server]
        order = sorted(own, key=lambda u: (u.level, len(u.group.servers), u.group.rank, u.arrival))
        assert list(server.users) == order
        assert server.size == len(own)
        assert server.counts == [sum(user.level == level for user in own) for level in range(len(model.levels))]
        for resource, have in enumerate(server.spec.capacity):
            assert sum(model.levels[user.level].demand[resource] for user in own) <= have
        exits = Counter(other for user in own for other in user.group.servers if other is not server)
        assert server.exits == sorted(exits, key=lambda other: other.number)
        assert list(server.exit_users) == [other.number << 32 | exits[other] for other in server.exits]
        assert Counter(server.feeders) == Counter(other for other in servers if server in other.exits)
        queues = [group for group in state.groups.values() if group.waiting and server in group.servers]
        assert list(server.waiting or ()) == sorted(queues, key=lambda group: (len(group.servers), group.rank))
        assert (server.waiting is None) == (not queues)
        fits = [
            all((len(own) + 1) * d <= c for d, c in zip(lv.demand, server.spec.capacity, strict=True))
            for lv in model.levels
        ]
        assert server.headroom == (sum(fits) if server.spec.status == "up" else 0)
    assert [server for _, server in state.by_room()] == sorted(servers, key=lambda s: (s.headroom, s.spare, -s.number))
    assert state.counts == [sum(user.level == level for user in users) for level in range(len(model.levels))]
    grid = allocator.user_grid
    assert Counter(u for cell in grid._grid.values() for u in cell) == Counter(u for u in users if u.named is None)
    assert all(user.slot == slot for cell in grid._grid.values() for slot, user in enumerate(cell))
    assert {(n, u) for n, named in grid._naming.items() for u in named} == {
        (n, u) for u in users for n in u.named or ()
    }
