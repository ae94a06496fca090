import json

import pytest

from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.offline.rerun import policy_named
from tests.core.door import city, ladder
from tests.sim.here import sim

MINE = """
def first_fit(problem, random):
    free, answer = [list(capacity) for capacity in problem.capacity], []
    for covering in problem.covering:
        server = next((s for s in covering if all(a >= b for a, b in zip(free[s], problem.demand[0]))), None)
        answer.append(None if server is None else (server, 0))
        if server is not None:
            free[server] = [a - b for a, b in zip(free[server], problem.demand[0])]
    return answer

def greedy(problem, random):
    return [(covering[0], 2) for covering in problem.covering]

def nobody(problem, random):
    return [None] * len(problem.users)

def broken(problem, random):
    return 1 / 0

def silent(problem, random):
    pass
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    (folder / "<mine>.py").write_text(MINE)
    sim(folder, "generate", "--scenario", "outage", "--users", 80, "--sites", 8)
    sim(folder, "generate", "--scenario", "matches", "--users", 40, "-o", "rooms.jsonl")
    return folder


def test_a_function_and_a_baseline_run_beside_ours(folder):
    flags = "--policy", "<mine>.py:first_fit", "--policy", "icsoc19", "--policy", "qoeua", "--report", "r.html"
    mine, baseline, ours = json.loads(sim(folder, "simulate", "trace.jsonl", *flags, "--json")).items()
    assert (mine[0], baseline[0]) == ("<mine>.py:first_fit", "icsoc19")
    assert mine[1]["level_shares"]["W1"] == pytest.approx(ours[1]["served_share"], abs=0.05)
    assert mine[1]["mean_qoe"] < baseline[1]["mean_qoe"] < ours[1]["mean_qoe"]
    assert "<mine>" not in (folder / "r.html").read_text()


def test_it_gets_rooms_without_knowing_of_them(folder):
    flags = "--policy", "<mine>.py:nobody", "--policy", "qoeua", "--json"
    mine, ours = json.loads(sim(folder, "simulate", "rooms.jsonl", *flags)).values()
    assert mine["rooms_served_whole"] == ours["rooms_served_whole"] > 0


@pytest.mark.parametrize("name", ["icsoc19", "random"])
def test_it_is_rerun_when_the_only_user_of_a_server_leaves(name):
    allocator = city(policy_named(name), model=ladder((1, 1)), a=1)
    for user in ("first", "second"):
        allocator.place(user, ["a"])
    allocator.leave(next(user.id for user in allocator.users.values() if user.server))
    assert allocator.served == 1


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("<mine>.py:greedy", "is over its capacity in"),
        ("<mine>.py:broken", "ZeroDivisionError: division by zero (<mine>.py, line 18)"),
        ("<mine>.py:silent", "(server, level) or None"),
        ("<mine>.py:frist_fit", "did you mean first_fit"),
        ("gone.py:f", "not a Python file"),
        ("icsoc91", "did you mean icsoc19"),
    ],
)
def test_what_goes_wrong_is_named(folder, name, words):
    with pytest.raises(EdgeallocError) as error:
        sim(folder, "simulate", "trace.jsonl", "--policy", name)
    [said] = str(error.value).splitlines()
    assert words in said
    assert (", at t=" in said) == name.endswith(("greedy", "broken", "silent"))
