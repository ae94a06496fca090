"""Every kind of event, in any order, under every policy."""

import pytest
from hypothesis import settings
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

from edgealloc.core.allocator import Allocator
from edgealloc.core.entities import User
from edgealloc.core.model import PAPER_MODEL, STATUSES, Curve, Disc, ServerSpec, exact, make_model
from edgealloc.core.policies import POLICIES
from tests.core.invariants import validate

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
WHERES = SPOTS | st.lists(NAMES, max_size=4)
DISCS = st.none() | st.builds(
    lambda spot, radius: Disc(*spot, radius), SPOTS, st.sampled_from([41.3, 107.7, 201.9, 5000])
)
CAPACITIES = st.lists(st.sampled_from([0, 2, 4.5, 7, 12, 20.1, 35, 4000]).map(exact), min_size=4, max_size=4)


def place_of(user):
    return user.server and (user.server.id, user.server.spec.endpoint, user.level), bool(user.group.servers)


class Machine(RuleBasedStateMachine):
    policy = "qoeua"

    @initialize(
        model=st.sampled_from(MODELS), servers=st.lists(st.tuples(NAMES, CAPACITIES, DISCS), min_size=2, max_size=5)
    )
    def start(self, model, servers):
        self.allocator, self.published = Allocator(model, self.policy), {}
        for server in servers:
            self.describe(*server)

    def homes(self):
        return {name: user.server for name, user in self.allocator.users.items() if user.server}

    @rule(name=NAMES, capacity=CAPACITIES, disc=DISCS)
    def describe(self, name, capacity, disc):
        self.allocator.set_server(ServerSpec(name, tuple(capacity[: len(self.allocator.model.resources)]), disc))

    @rule(
        name=NAMES,
        field=st.fixed_dictionaries(
            {}, optional={"status": st.sampled_from(STATUSES), "disc": DISCS, "endpoint": NAMES}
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

    @rule(users=st.lists(USERS, min_size=1, max_size=12), where=WHERES)
    def place(self, users, where):
        for name in users:
            before = self.homes()
            user, after = self.allocator.place(name, where), self.homes()
            assert before.keys() - {name} <= after.keys(), "a served user went to the cloud to admit another"
            if name in before and before[name] in user.group.servers:
                assert after == before, "a user moved within its server's coverage, and someone was moved for it"
            closed = {s for s in self.allocator.servers.values() if s.spec.status != "up"}
            assert all(before.get(name) is home for name, home in after.items() if home in closed)

    @rule(name=USERS)
    def leave(self, name):
        if name in self.allocator.users:
            before = self.homes()
            self.allocator.leave(name)
            assert before.keys() - {name} <= self.homes().keys()

    @rule(name=NAMES)
    def drain(self, name):
        if server := self.allocator.servers.get(name):
            self.allocator.set_server(replace(server.spec, status="draining"))
            before, size = self.homes(), server.size
            moved = self.allocator.drain(name)
            assert (server.size, self.homes().keys()) == (size - moved, before.keys())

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
        old, new = self.allocator, Allocator(self.allocator.model, self.policy)
        for server in reversed(old.servers.values()):
            new.set_server(server.spec, server.number)
        copies = [User(user.id, user.arrival) for user in old.users.values()]
        for copy, user in zip(copies, old.users.values(), strict=True):
            copy.position, copy.named, copy.level = user.position, user.named, user.level
        new.restore(zip(copies, (user.server and user.server.id for user in old.users.values()), strict=True))
        assert new.changes() == []
        self.allocator = new

    @invariant()
    def valid(self):
        validate(self.allocator)

    @invariant()
    def nobody_waits_beside_room(self):
        if self.policy != "max-qoe":
            assert not [s.id for s in self.allocator.servers.values() if s.waiting and s.headroom]

    def teardown(self):
        if hasattr(self, "allocator"):
            self.publish()


@pytest.mark.parametrize("policy", POLICIES)
def test_any_history_keeps_the_state_valid_and_published(policy):
    machine = type("Machine", (Machine,), {"policy": policy})
    run_state_machine_as_test(machine, settings=settings(max_examples=120, stateful_step_count=40))
