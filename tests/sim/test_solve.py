import csv
import json
from itertools import product
from random import Random
from statistics import fmean

import pytest

from edgealloc.core.model import ServerSpec, exact
from edgealloc.settings.levels import PAPER_MODEL, Curve, make_model
from edgealloc_sim import APPROACHES, load_problem, solve
from edgealloc_sim.cities import draw_problem, load_city, synthetic_city
from edgealloc_sim.offline.exact import icsoc18
from edgealloc_sim.offline.problem import make_problem
from edgealloc_sim.offline.program import Program
from tests.sim.here import sim
from tests.support import CONFIG, EUA, command, needs_eua, one_line, slow

FRACTIONS = make_model({"a": 1, "b": 2}, [("low", (0.7, 1.1), 1.0), ("high", (2.1, 3.3), 3.4)], Curve())


def small(seed, users, servers):
    random = Random(seed)
    model = random.choice([PAPER_MODEL, FRACTIONS])
    specs = [
        ServerSpec(str(s), tuple(exact(random.randrange(120) / 10) for _ in model.resources)) for s in range(servers)
    ]
    covering = [tuple(sorted(random.sample(range(servers), random.randrange(3)))) for _ in range(users)]
    return make_problem(model, specs, map(str, range(users)), covering)


def feasible(problem, levels=None):
    choices = [
        [None, *product(covering, [levels[user]] if levels else range(len(problem.levels)))]
        for user, covering in enumerate(problem.covering)
    ]
    for placements in product(*choices):
        served = [placement for placement in placements if placement]
        if all(
            sum(problem.demand[level][r] for home, level in served if home == server) <= have
            for server, capacity in enumerate(problem.capacity)
            for r, have in enumerate(capacity)
        ):
            yield served


@pytest.mark.parametrize("seed", range(25))
def test_optimal_equals_brute_force_and_nothing_beats_it(seed):
    problem = small(seed, 5, 3)
    best = max(sum(problem.qoe[level] for _, level in served) for served in feasible(problem))
    solutions = {name: solve(problem, name, seed=seed) for name in APPROACHES}
    assert (solutions["optimal"].total_qoe, solutions["optimal"].proven) == (pytest.approx(best), True)
    assert all(solution.total_qoe <= best + 1e-9 for solution in solutions.values())


@pytest.mark.parametrize("seed", range(15))
def test_icsoc18_serves_the_most_and_then_uses_the_fewest_servers(seed):
    def score(served):
        return len(served), -len({server for server, _ in served})

    problem, levels = small(seed, 7, 4), Random(seed).choices([0, 0, 1], k=7)
    found = [placement for placement in icsoc18(problem, levels, 30).placements if placement]
    assert score(found) == max(map(score, feasible(problem, levels)))


@pytest.mark.parametrize("seed", range(5))
def test_optimal_equals_the_papers_program_with_a_binary_for_each_user(seed):
    problem, program = draw_problem(synthetic_city(), Random(seed), 40, 10, 20, PAPER_MODEL), Program()
    chosen = {
        (u, s, lv): program.variable(1) for u, cover in enumerate(problem.covering) for s in cover for lv in range(3)
    }
    for user in range(40):
        program.row({x: 1 for (u, _, _), x in chosen.items() if u == user}, high=1)
    for server, resource in product(range(10), range(4)):
        terms = {x: problem.demand[lv][resource] / 1e6 for (_, s, lv), x in chosen.items() if s == server}
        program.row(terms, high=problem.capacity[server][resource] / 1e6)
    outcome = program.maximise({x: problem.qoe[lv] for (_, _, lv), x in chosen.items()}, 100)
    assert outcome.proven
    expected = sum(problem.qoe[lv] * outcome.values[x] for (_, _, lv), x in chosen.items())
    assert solve(problem, "optimal").total_qoe == pytest.approx(expected)


def test_a_time_limit_gives_a_valid_answer_and_says_that_it_is_not_proven():
    problem = draw_problem(synthetic_city(500), Random(1), 4000, 500, 35, PAPER_MODEL)
    solution = solve(problem, "optimal", time_limit=0.001)
    assert (solution.proven, 0 < solution.gap <= 1) == (False, True)


def test_tpds20_gathers_users_where_they_share_most():
    specs = [ServerSpec(name, (exact(500),) * 4) for name in "ab"]
    solution = solve(make_problem(PAPER_MODEL, specs, map(str, range(20)), [(0, 1)] * 20), "tpds20")
    assert (solution.served, len({server for server, _ in solution.placements})) == (20, 1)


@pytest.mark.parametrize(
    ("placement", "cause"),
    [((0, 2), "over its capacity in cpu"), ((1, 0), "does not cover"), ((0, 3), "does not exist")],
)
def test_a_researchers_function_is_checked(placement, cause):
    problem = make_problem(PAPER_MODEL, [ServerSpec(name, (exact(6),) * 4) for name in "ab"], "xy", [(0,), (0,)])
    assert solve(problem, lambda problem, random: [(0, 0), None]).served == 1
    with pytest.raises(ValueError, match=cause):
        solve(problem, lambda problem, random: [placement] * 2)


@slow
@needs_eua
@pytest.mark.parametrize(
    ("approach", "qoe", "served"), [("optimal", 1658, 0.82), ("qoeua", 1554, 0.95), ("icsoc19", 1255, 0.55)]
)
def test_the_reference_figures_of_an_independent_implementation(approach, qoe, served):
    city = load_city(EUA)
    solutions = [solve(draw_problem(city, Random(seed), 500, 62, 35, PAPER_MODEL), approach) for seed in range(20)]
    assert fmean(solution.total_qoe for solution in solutions) == pytest.approx(qoe, rel=0.03)
    assert fmean(solution.served for solution in solutions) / 500 == pytest.approx(served, abs=0.03)


def test_the_command_prints_json_in_the_files_order_a_table_and_csv(tmp_path):
    (tmp_path / "u.csv").write_text("id,lat,lon\n=far,0,0\n01,-37.8136,144.9631\n")
    flags = "solve", "--servers", CONFIG / "servers.csv", "--users", tmp_path / "u.csv", "--approach"
    result = json.loads(sim(tmp_path, *flags, "optimal", "--json", "--out", "a.csv"))
    assert (result["served"], result["proven"], result["total_qoe"]) == (1, True, pytest.approx(4.98764, abs=1e-5))
    assert [(a["user"], a["level"]) for a in result["assignments"]] == [("=far", None), ("01", "W3")]
    assert [row[0] for row in csv.reader((tmp_path / "a.csv").read_text().splitlines())] == ["user", "'=far", "01"]
    assert [line.split()[0] for line in sim(tmp_path, *flags, "all").splitlines()[1:]] == [*APPROACHES]
    assert "did you mean optimal?" in one_line(command("edgealloc_sim", *flags, "optimum"))
    assert load_problem(CONFIG / "servers.csv", tmp_path / "u.csv").users == ("=far", "01")


@pytest.mark.parametrize("seed", range(4))
def test_max_qoe_offline_is_within_a_fifth_of_a_percent_on_small_servers(seed):
    problem = draw_problem(synthetic_city(), Random(seed), 350, 40, 28, PAPER_MODEL)
    assert solve(problem, "max-qoe").total_qoe >= 0.998 * solve(problem, "optimal").total_qoe
