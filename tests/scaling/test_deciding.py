import asyncio
import itertools
from random import Random
from types import SimpleNamespace

import pytest

from edgealloc.protocol.stages import Stage
from edgealloc.scaling.decider import LEFT_ALONE, PATIENCE, Decider, Rules
from edgealloc.scaling.flows import Flows
from edgealloc.scaling.look import Look, Machine, Need
from edgealloc.web.look import look
from tests.support import Desk, capacity, join

NEXT = {"start": "booting", "keep": "running", "drain": "draining", "stop": "stopped", "abandon": "failed"}


class Rig(Desk):
    """An engine whose servers hold ten users at W2, and a decider whose steps all succeed at once."""

    def __init__(self, running=None, parked=None, spare=0.0):
        super().__init__(policy="steady")
        self.decider, self.problem, self.numbers = Decider(Rules(boot_s=100, spare=spare)), None, itertools.count()
        for status, prices in (("up", running), ("parked", parked)):
            for name, price in (prices or {}).items():
                self.server(name, capacity=capacity(40), cost_per_hour=price, status=status)

    def come(self, count, servers, **terms):
        self.events([join(f"u{next(self.numbers)}", *servers, terms=terms) for _ in range(count)])

    def looks(self, count=1):
        taken, daemon = [], SimpleNamespace(pipeline=None, problem=lambda: self.problem)
        for _ in range(count):
            self.wait(3, steps=6)
            for action, machine, _ in self.decider.decide(asyncio.run(look(daemon, self.engine, "W2"))):
                assert action not in ("stop", "abandon") or not machine.users
                self.sign(machine.id, Stage(NEXT[action]))
                taken.append(f"{action} {machine.id}")
        return taken

    def sign(self, name, stage):
        self.server(name, status=stage.status, status_by=stage.signature("test"))

    def settled(self):
        self.looks(2 * PATIENCE + 5)
        return "".join(name for name, spec in self.engine.fleet.specs.items() if spec.status == "up")


def test_it_stops_the_dearest_after_ten_looks_in_a_row_and_a_doubt_starts_them_again():
    rig = Rig({"a": 1, "b": 3, "c": 2})
    rig.come(15, "abc")
    assert rig.looks(PATIENCE - 1) == []
    rig.problem = "no broker"
    assert rig.looks() == []
    rig.problem = None
    assert rig.looks(PATIENCE - 1) == []
    assert rig.looks(2) == ["drain b", "stop b"]
    rig.wait(180, steps=180)  # steady lets a lower level stand until its holds have ended
    assert all(user.level >= 1 for user in rig.users.values())


def test_it_starts_at_once_the_cheapest_that_the_lacking_users_can_reach():
    rig = Rig({"a": 1}, {"b": 3, "c": 2, "d": 0.1}, spare=0.15)
    rig.come(8, "abc")
    assert rig.looks() == []
    rig.come(1, "abc")
    assert rig.looks(2) == ["start c", "keep c"]


def test_a_server_that_boots_is_not_ordered_twice_nor_relied_on_and_one_that_never_comes_is_replaced():
    rig = Rig({"a": 5}, {"b": 1, "c": 2})
    rig.send("servers/b/status", b"offline")
    rig.come(11, "abc")
    assert rig.looks() == ["start b"]
    rig.events({"type": "leave", "user": "u0"})
    assert rig.looks(3 * PATIENCE) == []
    assert rig.engine.fleet.booting == 1
    rig.come(1, "abc")
    rig.wait(200)
    assert rig.looks() == ["abandon b", "start c"]


@pytest.mark.parametrize(("price", "left"), [(1, "b"), (1.9, "a")])
def test_a_dear_server_is_swapped_for_one_that_is_much_cheaper(price, left):
    rig = Rig({"a": 2}, {"b": price})
    rig.come(5, "ab")
    assert rig.settled() == left
    assert {user.server.id for user in rig.users.values()} == {left}


def test_a_stop_that_was_cut_short_is_finished_and_its_server_started_without_ten_looks():
    rig = Rig({"a": 1})
    rig.sign("a", Stage.STOPPING)
    rig.come(1, "a")
    assert rig.looks(3) == ["stop a", "start a"]


def test_no_word_of_up_opens_a_server_that_is_being_stopped():
    rig = Rig({"a": 1})
    rig.sign("a", Stage.STOPPING)
    rig.come(1, "a")
    rig.server("a", status="up", heartbeat_s=5)
    rig.server("a", status="cordoned")
    rig.server("a", status="up")
    assert (rig.held["u0"]["server"], {error["field"] for _, error in rig.take("errors")}) == (None, {"status"})


def test_a_crash_after_the_boot_is_not_taken_for_one():
    rig = Rig({"a": 1})
    rig.sign("a", Stage.RUNNING)
    rig.send("servers/a/status", b"offline")
    assert (len(rig.engine.health.offline), rig.engine.fleet.booting) == (1, 0)


@pytest.mark.parametrize("beats", [{}, {"heartbeat_s": 60}])
def test_a_server_that_is_started_right_after_its_stop_gets_no_user_before_it_speaks(beats):
    rig = Rig({"a": 1})
    rig.server("a", capacity=capacity(40), **beats)
    rig.send("servers/a/status", b"online")
    for stage in (Stage.STOPPING, Stage.STOPPED, Stage.STARTING, Stage.BOOTING):
        rig.sign("a", stage)
    rig.come(1, "a")
    assert rig.held["u0"]["server"] is None
    rig.send("servers/a/status", b"online")
    assert rig.held["u0"]["server"] == "a"


def test_a_server_that_dies_after_its_boot_is_stopped_in_the_end():
    rig = Rig({"a": 1})
    rig.sign("a", Stage.RUNNING)
    rig.send("servers/a/status", b"offline")
    assert (rig.looks(PATIENCE), rig.looks()) == ([], ["abandon a"])


def test_a_room_is_not_given_the_seats_of_users_who_have_no_choice():
    rig = Rig({"a": 1, "b": 1}, {"c": 1})
    rig.come(6, "a")
    rig.come(6, "b")
    rig.come(5, "abc", room="r")
    assert rig.looks() == ["start c"]
    assert rig.settled() == "abc"


def test_a_failed_server_is_tried_again_after_a_rest_if_no_other_would_do():
    rig = Rig(parked={"a": 1})
    rig.come(1, "a")
    rig.sign("a", Stage.FAILED)
    assert rig.looks() == []
    rig.wait(200)
    assert rig.looks() == ["start a"]


def test_it_goes_by_reach_and_labels_and_not_by_a_count():
    rig = Rig({"a": 1, "b": 2, "c": 3, "d": 4})
    rig.server("d", labels={"gpu": "yes"})
    rig.come(1, "bc")
    rig.come(1, "abcd", labels={"gpu": "yes"})
    assert rig.settled() == "bd"


def test_users_with_a_lower_top_level_take_less():
    rig = Rig({"a": 1, "b": 2})
    rig.come(14, "ab", max_level="W1")
    assert rig.settled() == "a"


def test_only_the_usable_share_of_a_server_counts():
    rig = Rig({"a": 1}, {"b": 1})
    rig.come(9, "ab")
    assert rig.looks() == []
    for _ in range(4):
        rig.wait(5)
        rig.server("a", measured_load=1.5)
    assert rig.looks() == ["start b"]


@pytest.mark.parametrize(("running", "parked"), [("abcd", ""), ("a", "bcd")])
def test_rooms_are_counted_whole_with_their_expected_members(running, parked):
    rig = Rig(dict.fromkeys(running, 1), dict.fromkeys(parked, 1))
    for room in "xyz":  # 18 seats, of which no server holds more than 6
        rig.come(1, "abcd", room=room, room_size=6)
    assert len(rig.settled()) == 3


def test_a_pinned_user_keeps_its_server_even_if_it_is_pinned_during_the_drain():
    rig = Rig({"b": 2})
    rig.come(1, "ab", pinned=True)
    rig.server("a", capacity=capacity(40))
    assert rig.settled() == "b"
    rig.server("a", status="up")
    rig.sign("b", Stage.DRAINING)
    assert rig.looks() == ["keep b"]


def test_a_drain_that_stalls_is_given_up_and_not_tried_again_for_a_while():
    decider, needs = Decider(Rules()), [(Need(0, 1), 1), (Need(1, 1), 1)]

    def actions(status, by, count):
        machines = [Machine("a", 10, 1, True, "up"), Machine("b", 10, 1, status == "up", status, 2, by)]
        return [step.action for _ in range(count) for step in decider.decide(Look(machines, [(0, 1), (0,)], needs))]

    assert actions("draining", Stage.DRAINING.signature("test"), PATIENCE + 1) == ["keep"]
    assert actions("up", None, LEFT_ALONE) == []
    assert "drain" in actions("up", None, PATIENCE)


def test_what_an_operator_has_set_or_costs_nothing_is_left_alone():
    rig = Rig({"a": 1, "b": 1, "c": 1, "e": 0})
    rig.come(5, "a")
    for name, status in (("a", "cordoned"), ("b", "draining"), ("c", "down")):
        rig.server(name, status=status)
    rig.come(5, "bc")
    assert rig.looks(2 * PATIENCE) == []


def test_a_drain_is_taken_back_before_anything_is_started():
    rig = Rig({"a": 1, "b": 5}, {"c": 1})
    rig.sign("b", Stage.DRAINING)
    rig.come(11, "abc")
    assert rig.looks() == ["keep b"]


@pytest.mark.parametrize("seed", range(40))
def test_the_chosen_servers_serve_as_many_as_all_would_and_none_of_them_could_go(seed):
    random = Random(seed)
    machines = [Machine(str(n), random.randint(0, 12), 0, True, "up", random.choice([1, 1, 2, 5])) for n in range(7)]
    reaches = [tuple(random.sample(range(7), random.randint(1, 4))) for _ in range(6)]
    users = [random.randint(0, 9) for _ in reaches]

    def served(on):
        """The smallest cut: some servers are full, and all who can reach another are served."""
        cuts = (set(full) for size in range(len(on) + 1) for full in itertools.combinations(on, size))
        return min(
            sum(machines[n].seats for n in full)
            + sum(count for reach, count in zip(reaches, users, strict=True) if set(reach) & on - full)
            for full in cuts
        )

    needs = [(Need(n, 1), count) for n, count in enumerate(users)]
    chosen = {0} | Flows(Look(machines, reaches, needs), 0).cheapest([0], [1, 2, 3, 4], [5, 6])
    assert served(chosen) == served(set(range(7)))
    assert all(served(chosen - {n}) < served(chosen) for n in chosen - {0})
