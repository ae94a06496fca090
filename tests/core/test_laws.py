"""The laws of docs/policies.md, under every policy and with everything on at once.

Each is judged from the users' assignments and the servers' specs, not from the core's own indexes.
EDGEALLOC_LAW_SEEDS=5000 tries more histories.
"""

import os
from heapq import merge
from math import inf
from random import Random

import pytest
from msgspec.structs import replace

from edgealloc.core.events import Gather, Leave, Place
from edgealloc.core.model import ServerSpec
from edgealloc.core.policies import POLICIES
from edgealloc_sim.histories.laws import REST_HOLDS, idle_servers
from tests.core.door import places
from tests.core.histories import HOLD_S, Area, Player, Step, draw, draw_setup, played
from tests.core.invariants import covers, meets, validate, worthless
from tests.support import slow

MORE = range(40, int(os.environ.get("EDGEALLOC_LAW_SEEDS", 150)))
pytestmark = [
    pytest.mark.parametrize("policy", POLICIES),
    pytest.mark.parametrize("seeds", [pytest.param(range(40), id="few"), pytest.param(MORE, id="more", marks=slow)]),
]


def check_each(law, seeds):
    for seed in seeds:
        try:
            law(seed)
        except AssertionError as error:
            error.add_note(f"seed {seed}")
            raise


def could_serve(allocator, server, user):
    spec = server.spec
    return spec.status == "up" and covers(spec, user) and meets(spec, user, allocator.tuning.rtt_ms_per_km)


def could_go_together(allocator, server, users):
    return all(could_serve(allocator, server, user) and not user.terms.pinned for user in users)


def mates(allocator, user):
    """Return the other members of the user's room who are served."""
    room = user.terms.room
    return [u for u in allocator.users.values() if room and u.terms.room == room and u.server and u is not user]


def could_use(allocator, server, user):
    """Whether one seat there is all that a waiting user needs."""
    return (
        could_serve(allocator, server, user)
        and not worthless(allocator, user, server)
        and all(mate.server is server for mate in mates(allocator, user))
    )


def residents(allocator, server):
    return [user for user in allocator.users.values() if user.server is server]


def fits(allocator, server, levels):
    demands = [allocator.model.levels[level].demand for level in levels]
    return all(sum(demand[r] for demand in demands) <= have for r, have in enumerate(server.spec.capacity))


def has_seats(allocator, server, count):
    kept = sum(room.kept for room in allocator.rooms.values() if room.server is server)
    return fits(allocator, server, [0] * (len(residents(allocator, server)) + kept + count))


def waiting(allocator):
    return [user for user in allocator.users.values() if user.server is None]


def at_the_edge(policy, allocator, user, server):
    """The stated exception: for a short while, `steady` keeps a user from a server that it is about to lose."""
    return policy == "steady" and (user.passed_over or {}).get(server) == "edge"


def test_rest(policy, seeds):
    def law(seed):
        player = played(policy, seed, lambda player, *_: validate(player.allocator))
        last_event = player.now
        player.wait_until(inf)
        allocator = player.allocator
        assert player.changed_at <= last_event + REST_HOLDS * HOLD_S
        assert not allocator.lingering
        assert not allocator.kept_seats
        at_rest = places(allocator)
        player.play(Step(player.now, "restart"))
        player.wait_until(inf)
        assert places(player.allocator) == at_rest

    check_each(law, seeds)


def test_locality(policy, seeds):
    def law(seed):
        random = Random(seed)
        model, tuning = draw_setup(random)
        here, there = (list(Area(random, model, name, lat).steps(40)) for name, lat in (("", 0), ("far-", 10)))
        alone, beside, own = Player(policy, model, tuning), Player(policy, model, tuning), set(map(id, here))
        for step in merge(here, there, key=lambda step: step.at):
            beside.play(step)
            if id(step) in own:
                alone.play(step)
                assert places(alone.allocator).items() <= places(beside.allocator).items()
        for player in (alone, beside):
            player.wait_until(inf)
        assert places(alone.allocator).items() <= places(beside.allocator).items()

    check_each(law, seeds)


def test_priority(policy, seeds):
    def watch(player, kind, before, subject):
        allocator = player.allocator
        for user in allocator.users.values():
            server, home = user.server, allocator.servers.get(before.homes.get(user.id))
            if server is None or server is home or before.kept[user.terms.room]:  # a kept seat was not free
                continue
            # The stated exception: who must leave its server for a drain or an edit comes before those in the cloud.
            edited = kind in ("edit", "removed", "reload") or (home and home.spec.status == "draining")
            rivals = [
                other
                for other in waiting(allocator)
                if before.homes.get(other.id) or not (edited and before.homes.get(user.id))
            ]
            # A room moves whole, at the turn of its highest member.
            movers = user.room.members if user.room and home and not home.spec.is_lost else [user]
            priority = max(mover.terms.priority for mover in movers)
            for other in [other for other in rivals if other.id not in before.lingering]:  # it had said that it went
                if other.terms.priority > priority and could_use(allocator, server, other):
                    assert at_the_edge(policy, allocator, other, server), (kind, user, other)

    check_each(lambda seed: played(policy, seed, watch).wait_until(inf), seeds)


def test_no_waste(policy, seeds):
    def law(seed):
        player = played(policy, seed)
        player.wait_until(inf)
        allocator = player.allocator
        for server in allocator.servers.values():
            levels = [user.level for user in residents(allocator, server)]
            for user in waiting(allocator):
                assert not (could_use(allocator, server, user) and fits(allocator, server, [*levels, 0])), user
                room = [user, *mates(allocator, user)]
                if room[1:] and could_go_together(allocator, server, room):
                    assert not fits(allocator, server, levels + [0] * len(room)), user
        assert not list(idle_servers(allocator, policy))

    check_each(law, seeds)


def test_no_harm(policy, seeds):
    def watch(player, kind, before, subject):
        allocator = player.allocator
        if kind not in ("draining", "drain", "cordoned", "restart", "reload", "edit", "removed"):
            return
        for name, home in before.homes.items():
            user = allocator.users.get(name)
            if home is None or name in before.lingering:
                continue
            if kind in ("cordoned", "restart"):
                assert user.server.id == home
            # A lingering member's own report counts when its room leaves it behind, and may displace a lower priority.
            reported = [allocator.users.get(each) for each in before.lingering - player.before().lingering]
            if policy == "steady" and any(each and each.terms.priority > user.terms.priority for each in reported):
                continue
            if user.server is None:
                assert kind in ("reload", "edit", "removed"), user
                party = [user, *mates(allocator, user)]
                for server in allocator.servers.values():
                    newcomers = [each for each in party if each.server is not server]
                    may_go = all(
                        could_serve(allocator, server, u) and not (u.server and u.terms.pinned) for u in newcomers
                    )
                    claimed = any(each.size for each in allocator.draining)  # a drain comes first
                    assert not (may_go and has_seats(allocator, server, len(newcomers) + claimed * server.claimed)), (
                        user
                    )

    check_each(lambda seed: played(policy, seed, watch).wait_until(inf), seeds)


def test_a_drain_goes_on_while_anyone_could_move(policy, seeds):
    def law(seed):
        player = played(policy, seed)
        player.wait_until(inf)
        allocator = player.allocator
        for user in (user for server in allocator.draining for user in residents(allocator, server)):
            party = [user, *mates(allocator, user)]
            for server in allocator.servers.values():
                may_go = could_go_together(allocator, server, party)
                assert not (may_go and has_seats(allocator, server, len(party))), user

    check_each(law, seeds)


def test_members_whom_a_server_could_take_together_are_all_served(policy, seeds):
    def law(seed):
        player, random = played(policy, seed), Random(seed)
        area, allocator = Area(random, player.allocator.model), player.allocator
        for room in "xyzw":
            names = random.sample(range(16), random.randint(1, 4))
            members = [Place(f"u{n}", area.where(), replace(area.terms(), room=room)) for n in names]
            if allocator.refusal(event := Gather(members, at=player.now)) is None:
                allocator.apply(event)
                validate(allocator)
                assert all(allocator.users[member.user].server for member in members)

    check_each(law, seeds)


def test_rooms_are_users(policy, seeds):
    def in_room(step, room):
        if not isinstance(step.what, Place):
            return step
        return step._replace(what=replace(step.what, terms=replace(step.what.terms, room=room, room_size=None)))

    def law(seed):
        model, tuning, steps = draw(seed)
        alone, housed = Player(policy, model, tuning), Player(policy, model, tuning)
        for step in steps:
            # Every other user stays in its drawn room, and the rest are in none, or each in its own.
            user = getattr(step.what, "user", "u0")
            single = int(user[1:]) % 2
            alone.play(in_room(step, None) if single else step)
            housed.play(in_room(step, f"of {user}") if single else step)
            assert places(housed.allocator) == places(alone.allocator)

    check_each(law, seeds)


def reason_is_true(policy, allocator, user, server, obstacle):
    levels = [each.level for each in residents(allocator, server)]
    seat, elsewhere = has_seats(allocator, server, 1), any(mate.server is not server for mate in mates(allocator, user))
    draining = any(each.size for each in allocator.draining)
    match obstacle:
        case "closed":
            return server.spec.status != "up"
        case "full":
            return not fits(allocator, server, [0] * (len(levels) + 1))
        case "kept":
            return not seat and any(room.kept for room in allocator.rooms.values() if room.server is server)
        case "claimed":
            return draining
        case "room":
            return elsewhere
        case "harms_others":
            return policy in ("max-qoe", "steady") and seat and not fits(allocator, server, [*levels, 0])
        case "saved":
            return policy == "steady" and seat and fits(allocator, server, [*levels, 0]) and allocator.due < inf
        case "no_value":
            return policy == "steady" and worthless(allocator, user, server)
        case "edge":
            return policy == "steady" and allocator.due < inf
    return False


def test_true_reasons(policy, seeds):
    def watch(player, *_):
        allocator = player.allocator
        for user in waiting(allocator):
            covering = [server for server in allocator.servers.values() if covers(server.spec, user)]
            meeting = [server for server in covering if meets(server.spec, user, 0)]
            assert (user.reason == "no_coverage", user.reason == "no_match") == (
                not covering,
                bool(covering) and not meeting,
            )
            obstacles = allocator.obstacles(user)
            assert set(obstacles) == set(meeting)
            for server, obstacle in obstacles.items():
                assert reason_is_true(policy, allocator, user, server, obstacle), (user, server, obstacle)

    def law(seed):
        player = played(policy, seed, watch)
        player.wait_until(inf)
        for name in [user.id for user in waiting(player.allocator) if player.allocator.obstacles(user)][:1]:
            for _ in range(4):  # each reason that is taken away may bring another to light
                if (user := player.allocator.users[name]).server is None:
                    take_away(player, user, *next(iter(player.allocator.obstacles(user).items())))
                    player.wait_until(inf)
            assert player.allocator.users[name].server

    check_each(law, seeds)


def take_away(player, user, server, obstacle):
    spec: ServerSpec = server.spec
    if obstacle == "room":
        for mate in [each for each in player.allocator.users.values() if each.terms.room == user.terms.room]:
            if mate is not user:
                player.play(Step(player.now, "leave", Leave(mate.id, at_once=True)))
    elif obstacle == "closed":
        player.play(Step(player.now, "up", replace(spec, status="up")))
    else:
        player.play(Step(player.now, "edit", replace(spec, capacity=player.allocator.model.used(top_for(player, 20)))))


def top_for(player, users):
    return [0] * (len(player.allocator.model.levels) - 1) + [users]
