from itertools import pairwise, product
from random import Random

import pytest

from edgealloc.core.model import exact
from edgealloc.core.policies.knapsack import Knapsack
from edgealloc.settings.levels import PAPER_MODEL, Curve, make_model
from edgealloc_sim.offline.program import Program
from tests.core.door import ladder

SIX = make_model({"a": 1, "b": 1}, [(f"L{i}", (i, 0.2 * i * i + 0.5), None) for i in range(1, 7)], Curve())


def value(model, counts, capacity):
    assert min(counts) >= 0
    assert all(used <= have for used, have in zip(model.used(counts), capacity, strict=True))
    return sum(count * level.qoe for count, level in zip(counts, model.levels, strict=True))


def levels(knapsack, capacity, size, present):
    return knapsack.levels(capacity, (size,) * len(present), present)


def enumerated(model, capacity):
    """The best QoE for each number of users."""
    best = {}
    for counts in product(*(range(limit + 1) for limit in model.limits(capacity))):
        if model.fits(counts, capacity):
            best[sum(counts)] = max(best.get(sum(counts), 0), value(model, counts, capacity))
    return best


@pytest.mark.parametrize(("model", "most"), [(PAPER_MODEL, 45), (SIX, 11)])
def test_a_small_server_equals_enumeration_and_its_gains_are_the_concave_envelope(model, most):
    random, knapsack, nobody = Random(1), Knapsack(model), [0] * len(model.levels)
    for _ in range(25):
        capacity = tuple(exact(random.randrange(most)) for _ in model.resources)
        best = enumerated(model, capacity)
        assert {n: value(model, levels(knapsack, capacity, n, nobody), capacity) for n in best} == pytest.approx(best)
        gains = [knapsack.gain(capacity, n) for n in range(max(best))]
        assert all(a >= b for a, b in pairwise(gains))
        assert all(sum(gains[:n]) >= best[n] - 1e-6 for n in best)
        assert sum(gains) == pytest.approx(best[max(best)])


def test_a_server_larger_than_the_window_equals_enumeration():
    knapsack, capacity = Knapsack(PAPER_MODEL), tuple(map(exact, (260, 350, 290, 320)))
    for n in range(0, 160, 3):
        mixes = [(n - high - mid, mid, high) for high in range(min(n, 50) + 1) for mid in range(n - high + 1)]
        best = max(value(PAPER_MODEL, mix, capacity) for mix in mixes if PAPER_MODEL.fits(mix, capacity))
        assert value(PAPER_MODEL, levels(knapsack, capacity, n, [0, 0, 0]), capacity) == pytest.approx(best)


def solved(model, capacity, size):
    program = Program()
    counts = [program.variable(size) for _ in model.levels]
    program.row(dict.fromkeys(counts, 1), low=size, high=size)
    for n, have in enumerate(capacity):
        program.row({x: lv.demand[n] / 1e5 for x, lv in zip(counts, model.levels, strict=True)}, high=have / 1e5)
    return value(
        model, program.maximise({x: lv.qoe for x, lv in zip(counts, model.levels, strict=True)}, 30).values, capacity
    )


@pytest.mark.parametrize("size", [900, 2500, 4000])
def test_six_levels_and_thousands_of_users_come_close_to_the_solver(size):
    capacity = exact(9000), exact(7001.5)
    found = levels(Knapsack(SIX), capacity, size, [0] * 6)
    assert sum(found) == size
    assert value(SIX, found, capacity) >= 0.9999 * solved(SIX, capacity, size)


@pytest.mark.parametrize("size", [10, 23, 29, 60, 150])
def test_steep_levels_whose_best_mix_has_few_at_the_top_come_within_a_hundredth(size):
    steps = [(1, 1.2536), (1.38, 2.0068), (3.8, 2.4735), (9.25, 2.5682), (26.53, 2.7256), (60.99, 3.6638)]
    model, capacity = ladder(*steps), (exact(209.3),)
    found = levels(Knapsack(model), capacity, size, [0] * 6)
    assert value(model, found, capacity) >= 0.99 * solved(model, capacity, size)


@pytest.mark.parametrize("users", [4, 4000])
def test_among_equally_good_levels_the_present_ones_are_kept(users):
    model = make_model({"cpu": 1}, [(str(n), (n,), float(n)) for n in (1, 2, 3)], Curve())
    for present in ([0, users, 0], [users // 2, 0, users // 2]):
        assert list(levels(Knapsack(model), (exact(2 * users),), users, present)) == present
