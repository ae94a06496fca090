from random import Random

from edgealloc.core.model import Curve, ServerSpec, exact, make_model
from tests.core.door import city, places
from tests.core.invariants import validate
from tests.support import server


def test_a_user_who_has_just_changed_is_held_and_then_looked_at_again():
    allocator = city("steady", a=8)
    first = allocator.place("first", ["a"])
    allocator.wait(100)
    allocator.place("passing", ["a"])
    allocator.leave("passing")
    assert (first.level, allocator.held_until(first), allocator.due) == (1, 160, 160)
    allocator.wait(59)
    assert first.level == 1
    allocator.wait(1)
    assert first.level == 2


def test_a_change_must_gain_more_than_it_costs():
    for tuning, home in (({}, "far"), ({"move_cost": 0.5}, "near")):
        allocator = city("steady", tuning, far=8)
        user = allocator.place("u", {"far": 100, "near": 0})
        allocator.set_server(server("near", 8))
        assert user.server.id == home


def test_a_newcomer_takes_the_nearer_server():
    assert city("steady", far=90, near=8).place("u", {"far": 100, "near": 5}).server.id == "near"


def test_only_a_higher_priority_displaces_and_the_longest_waiting_comes_back_first():
    allocator = city("steady", a=4)
    allocator.place("resident", {"a": 100})
    allocator.place("better placed", {"a": 0})
    allocator.place("later", {"a": 0})
    assert places(allocator) == {"resident": ("a", 1), "better placed": None, "later": None}
    allocator.place("paying", ["a"], priority=3)
    assert [name for name, place in places(allocator).items() if place] == ["paying"]
    allocator.leave("paying")
    assert [name for name, place in places(allocator).items() if place] == ["better placed"]


def test_a_bonus_serves_more_users_at_lower_levels():
    for bonus, served in ((0, 2), (10, 4)):
        allocator = city("steady", {"serve_bonus": bonus}, a=8)
        for name in "wxyz":
            allocator.place(name, ["a"])
            allocator.wait(61)
        assert allocator.served == served


def test_six_levels_and_two_thousand_users_on_a_server():
    levels = [(f"L{i}", (i, 0.2 * i * i + 0.5), 5 - 4 * 0.6**i) for i in range(1, 7)]
    random, allocator = Random(1), city("steady", model=make_model({"a": 1, "b": 1}, levels, Curve()))
    allocator.set_server(ServerSpec("s", (exact(5000), exact(5000))))
    for number in range(2600):
        allocator.wait(1)
        allocator.place(str(number), ["s"], priority=random.choice([1, 3]), max_level=random.choice(["L2", None]))
        if number >= 2000:
            allocator.leave(str(number - 2000))
    validate(allocator)
    used = allocator.model.used(allocator.counts)
    assert allocator.served > 1900
    assert max(used) > 0.98 * exact(5000)
    mean = {
        p: [u.level for u in allocator.users.values() if u.terms.priority == p and not u.terms.max_level]
        for p in (1, 3)
    }
    assert sum(mean[3]) / len(mean[3]) > sum(mean[1]) / len(mean[1])


def test_decisions_do_not_depend_on_how_many_prices_are_kept(monkeypatch):
    def course():
        random, allocator = Random(3), city("steady", **dict.fromkeys("abcdef", 14))
        for number in range(300):
            allocator.wait(10)
            trips = {name: random.uniform(5, 100) for name in random.sample("abcdef", 3)}
            allocator.place(f"u{number}", trips, priority=random.choice((1, 3)))
            if number >= 25:
                allocator.leave(random.choice(list(allocator.users)))
            yield places(allocator)

    with_all = list(course())
    monkeypatch.setattr("edgealloc.core.policies.steady._PRICED_SERVERS", 2)
    assert list(course()) == with_all
