"""Every kind of event, in any order, under every policy."""

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from msgspec.structs import replace

from edgealloc.core.events import Describe, Restore, Saved
from edgealloc.core.model import STATUSES, Disc, ServerSpec, Tuning, exact
from edgealloc.core.policies import POLICIES
from edgealloc.settings.levels import PAPER_MODEL, Curve, make_model
from tests.core.door import Door
from tests.core.invariants import validate, waiting_beside_a_free_seat

MODELS = [
    PAPER_MODEL,
    make_model({"cpu": 1, "mb": 100}, [(f"L{i}", (0.7 * i, 0.1 * i * i), None) for i in range(1, 7)], Curve()),
    make_model({"slots": 1}, [("only", (3,), 2.0)], Curve()),
    make_model({"a": 1, "b": 1}, [("low", (2, 0), 1.0), ("mid", (2, 3), 2.0), ("high", (4, 3), 3.0)], Curve()),
]
NAMES = st.sampled_from("abcde")
USERS = st.integers(0, 40).map(str)
# A small patch astride the 180th meridian, far to the north.
SPOTS = st.tuples(
    st.integers(0, 8).map(lambda i: 70 + i * 0.0003), st.integers(-5, 5).map(lambda i: (i * 0.001 + 360) % 360 - 180)
)
WHERES = SPOTS | st.lists(NAMES, max_size=4) | st.dictionaries(NAMES, st.sampled_from([5, 60, None]), max_size=4)
LABELS = st.sampled_from([(), (("gpu", "a"),), (("gpu", "a"), ("zone", "b"))])
TERMS = st.just({}) | st.fixed_dictionaries(
    {},
    optional={
        "priority": st.sampled_from([0.5, 3]),
        "max_level": st.sampled_from(["W1", "W2", "L2", "L4", "mid"]),
        "labels": LABELS,
        "max_rtt_ms": st.just(30),
        "pinned": st.just(True),
    },
)
MEMBERS = st.builds(
    lambda terms, room, size: terms | {"room": room, "room_size": size},
    TERMS,
    st.sampled_from("xyz"),
    st.sampled_from([None, 2, 5, 9, 5000]),
)
TUNINGS = st.builds(
    Tuning,
    serve_bonus=st.sampled_from([0, 10]),
    rtt_ms_per_km=st.sampled_from([0, 317]),
    coverage_margin_m=st.sampled_from([0, 53.3]),
    rtt_margin_ms=st.sampled_from([0, 40]),
    linger_s=st.sampled_from([0, 0, 30]),
)
DISCS = st.none() | st.builds(
    lambda spot, radius: Disc(*spot, radius), SPOTS, st.sampled_from([41.3, 107.7, 201.9, 5000])
)
CAPACITIES = st.lists(st.sampled_from([0, 2, 4.5, 7, 12, 20.1, 35, 4000]).map(exact), min_size=4, max_size=4)


def place_of(user):
    return user.server and (user.server.id, user.server.spec.endpoint, user.level), user.reason, user.terms.room


class Machine(RuleBasedStateMachine):
    policy = "qoeua"
    with_rooms = False

    @initialize(
        model=st.sampled_from(MODELS),
        servers=st.lists(st.tuples(NAMES, CAPACITIES, DISCS), min_size=2, max_size=5),
        tuning=TUNINGS,
    )
    def start(self, model, servers, tuning):
        self.allocator, self.published = Door(model, self.policy, tuning), {}
        for server in servers:
            self.describe(*server)

    def homes(self):
        return {name: user.server for name, user in self.allocator.users.items() if user.server}

    def before(self):
        self.lingering = {user.id for user in self.allocator.lingering}
        self.members = {name for name, user in self.allocator.users.items() if user.party is not user}
        self.keeping = {name for name, room in self.allocator.rooms.items() if room.kept}
        return self.homes()

    @rule(name=NAMES, capacity=CAPACITIES, disc=DISCS)
    def describe(self, name, capacity, disc):
        self.allocator.set_server(ServerSpec(name, tuple(capacity[: len(self.allocator.model.resources)]), disc))

    @rule(
        name=NAMES,
        field=st.fixed_dictionaries(
            {}, optional={"status": st.sampled_from(STATUSES), "disc": DISCS, "endpoint": NAMES, "labels": LABELS}
        ),
    )
    def update(self, name, field):
        if name in self.allocator.servers:
            self.allocator.set_server(replace(self.allocator.servers[name].spec, **field))

    @rule(name=NAMES, factor=st.sampled_from([0.3, 0.7, 2]))
    def resize(self, name, factor):
        if server := self.allocator.servers.get(name):
            amounts = tuple(min(int(amount * factor), exact(1e6)) for amount in server.spec.capacity)
            self.allocator.set_server(replace(server.spec, capacity=amounts))

    def check_bystanders(self, before, subject=None):
        """Nobody gives up a place or a server for another, but as the terms allow."""
        users, after = self.allocator.users, self.homes()
        highest = max((user.terms.priority for user in users.values()), default=0)
        for name, home in before.items():
            if name != subject and after.get(name) is not home and name not in self.lingering:
                assert not users[name].terms.pinned
                outranked = self.policy == "steady" and users[name].terms.priority < highest
                assert name in after or (users[name].room.server is not home if name in self.members else outranked)
        closed = {s for s in self.allocator.servers.values() if s.spec.status != "up"}
        for name, home in after.items():
            assert home not in closed or before.get(name) is home or users[name].terms.room in self.keeping

    @rule(users=st.lists(USERS, min_size=1, max_size=12), where=WHERES, terms=TERMS)
    def place(self, users, where, terms):
        for name in users:
            before, had = self.before(), name in self.allocator.users and self.allocator.users[name].terms
            user = self.allocator.place(name, where, **terms)
            self.check_bystanders(before, name)
            if before.get(name) in user.group.servers and not self.with_rooms:
                assert user.server is before[name] or not user.terms.pinned
                if self.policy != "steady" and had == user.terms:
                    assert self.homes() == before, "a user moved within coverage, and someone was moved for it"

    @precondition(lambda self: self.with_rooms)
    @rule(members=st.lists(st.tuples(USERS, WHERES | st.just(list("abcde"))), min_size=1, max_size=8), terms=MEMBERS)
    def place_members(self, members, terms):
        for name, where in members:
            before = self.before()
            self.allocator.place(name, where, **terms)
            self.check_bystanders(before, name)
            validate(self.allocator)

    @rule(name=USERS)
    def leave(self, name):
        if name in self.allocator.users:
            before = self.before()
            self.allocator.leave(name)
            self.check_bystanders(before, name)

    @rule(seconds=st.sampled_from([1, 61]))
    def wait(self, seconds):
        before = self.before()
        self.allocator.wait(seconds)
        self.check_bystanders(before)

    @rule(name=NAMES)
    def drain(self, name):
        if server := self.allocator.servers.get(name):
            self.allocator.set_server(replace(server.spec, status="draining"))
            before, size, able = self.before(), server.size, bool(server.claims)
            self.allocator.drain(name)
            assert (server.size < size) == able
            assert before.keys() - self.homes().keys() <= self.lingering
            self.check_bystanders(before)

    @rule(
        name=NAMES, disc=DISCS, status=st.sampled_from(STATUSES), between=st.lists(st.tuples(USERS, st.none() | WHERES))
    )
    def change_in_slices(self, name, disc, status, between):
        if server := self.allocator.servers.get(name):
            for _ in self.allocator.slices(Describe(replace(server.spec, disc=disc, status=status)), 1):
                user, where = between.pop() if between else ("", None)
                if where is not None:
                    self.allocator.place(user, where)
                elif user in self.allocator.users:
                    self.allocator.leave(user)

    @rule()
    def publish(self):
        changes = self.allocator.changes()
        for change in changes:
            if change.left:
                del self.published[change.user.id]
            else:
                self.published[change.user.id] = place_of(change.user)
        assert len({change.user.id for change in changes}) == len(changes)
        assert self.published == {name: place_of(user) for name, user in self.allocator.users.items()}

    @precondition(lambda self: self.allocator.users)
    @rule()
    def restart(self):
        self.publish()
        old, new = self.allocator, Door(self.allocator.model, self.policy, self.allocator.tuning)
        new.now = old.now
        for server in reversed(old.servers.values()):
            new.set_server(server.spec, server.number)
        users = old.users.values()
        reports = {user: deferred.report for user, deferred in old.lingering.items()}
        saved = [
            Saved(u.id, u.arrival, u.where, u.terms, u.server and u.server.id, u.level, u.changed_at, reports.get(u))
            for u in users
        ]
        new.apply(Restore(saved, [old.saved_room(name) for name in old.rooms], at=new.now))
        assert new.changes() == []
        self.published = {name: place_of(user) for name, user in new.users.items()}
        self.allocator = new

    @rule()
    def calm(self):
        """Once events stop, the policy comes to rest, and nobody waits for a seat that is free."""
        self.allocator.rest()
        assert not waiting_beside_a_free_seat(self.allocator)

    @invariant()
    def valid(self):
        validate(self.allocator)

    @invariant()
    def nobody_waits_beside_a_seat(self):
        if self.policy in ("qoeua", "max-served"):
            assert not waiting_beside_a_free_seat(self.allocator, lowering=True)

    def teardown(self):
        if hasattr(self, "allocator"):
            self.publish()


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("with_rooms", [False, True])
def test_any_history_keeps_the_state_valid_and_published(policy, with_rooms):
    machine = type("Machine", (Machine,), {"policy": policy, "with_rooms": with_rooms})
    run_state_machine_as_test(
        machine, settings=settings(max_examples=80, stateful_step_count=40, phases=[Phase.generate])
    )
