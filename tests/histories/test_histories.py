import re
import subprocess
import sys
from itertools import count, islice
from math import inf

import pytest

from edgealloc.core.policies.base import Policy
from edgealloc.core.policies.counting import Counting
from edgealloc.core.state import State
from edgealloc.engine.gateways.claims import Claims
from edgealloc.engine.gateways.registry import Gateways
from edgealloc.engine.servers.life import TRANSITIONS, Input
from edgealloc.engine.servers.loads import Loads
from edgealloc.engine.servers.share import UsableShare
from edgealloc.service.broker.peers import Peers
from edgealloc.service.markers import Markers
from edgealloc.service.role import Leadership
from edgealloc_sim.histories.history import run_history, setup_of
from tests.support import slow


@pytest.mark.parametrize("first", [0, *(pytest.param(n, marks=slow) for n in range(40, 240, 40))])
def test_seeded_histories_with_faults_keep_every_promise(first):
    for seed in range(first, first + 40):
        outcome = run_history(seed)
        assert not outcome.failures, outcome.report()


@slow
def test_a_history_replays_exactly_in_another_process(monkeypatch):
    script = "from edgealloc_sim.histories.history import run_history as r; print(*(r(s).digest for s in range(16,22)))"
    monkeypatch.setenv("PYTHONHASHSEED", "7")
    there = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert there == [run_history(seed).digest for seed in range(16, 22)]
    assert len(set(there)) == 6


def first_failure(*faults, most=400):
    """Run the histories that have one of these faults, until one fails."""
    seeds = (seed for seed in range(100_000) if set(faults) & set(setup_of(seed).faults))
    return next(outcome for outcome in map(run_history, islice(seeds, most)) if outcome.failures)


def test_a_planted_bug_is_found_and_told_with_its_seed(monkeypatch):
    monkeypatch.setattr(Gateways, "give_up", lambda *_: False)
    outcome = first_failure("gateway_death")
    assert f"--seed {outcome.seed} " in outcome.report()
    assert "FAILED: ghost" in outcome.report(1000)
    assert "fault: gateway death" in outcome.report(1000)


def test_a_snapshot_that_reclaims_a_user_is_found(monkeypatch):
    monkeypatch.setattr(Claims, "repeats", lambda *_: False)
    assert re.match("misplaced user|moved by a restart", first_failure("late_leave").failures[0])


@pytest.mark.parametrize(
    ("ignored", "fault"),
    [(Input.CRASH_LOOP, "crash_loop"), (Input.STAYING, "planned_leave"), (Input.LEAVING, "replacement")],
)
def test_a_server_life_that_ignores_an_input_is_found(monkeypatch, ignored, fault):
    assert not run_history(next(seed for seed in count() if fault in setup_of(seed).faults)).failures
    for row in TRANSITIONS.values():
        monkeypatch.delitem(row, ignored, raising=False)
    assert first_failure(fault).failures


@pytest.mark.parametrize(
    ("fault", "owner", "name", "planted", "finding"),
    [
        ("leader_cut_off", Leadership, "lease_until", inf, "no handover"),
        ("deafness", Markers, "_count_misses", lambda *_: None, "deaf and ready"),
        ("split_store", Peers, "_give_way", lambda *_: None, "split store"),
    ],
)
def test_a_leader_that_should_stop_and_does_not_is_found(monkeypatch, fault, owner, name, planted, finding):
    monkeypatch.setattr(owner, name, planted)
    alone = (seed for seed in count() if setup_of(seed).faults == (fault,))
    assert any(finding in text for seed in islice(alone, 5) for text in run_history(seed).failures)


@pytest.mark.parametrize(
    ("fault", "owner", "name", "planted", "finding"),
    [
        ("slow_server", UsableShare, "_cut", lambda *_: None, "overloaded server"),
        ("lying_server", UsableShare, "_raise", lambda *_: None, "a share stays low"),
        ("silent_server", Loads, "due", lambda *_: [], "a share stays low"),
    ],
)
@slow
def test_a_controller_that_does_not_act_is_found(monkeypatch, fault, owner, name, planted, finding):
    monkeypatch.setattr(owner, name, planted)
    assert finding in first_failure(fault, most=40).failures[0]


def test_lost_commits_that_go_unnoticed_are_found(monkeypatch):
    monkeypatch.setattr("edgealloc.service.term.ask_for_new_revs", lambda *_: None)
    assert first_failure("lost_commits").failures


@slow
def test_a_kept_seat_that_is_given_away_is_found(monkeypatch):
    def give_away(state, server, measure=State._measure):
        kept, server.kept = server.kept, 0
        measure(state, server)
        server.kept = kept

    monkeypatch.setattr(State, "_measure", give_away)
    monkeypatch.setattr("edgealloc.core.state.check", lambda *_: None)
    with_rooms = (seed for seed in count() if setup_of(seed).rooms)
    assert any("kept seat" in text for seed in islice(with_rooms, 20) for text in run_history(seed).failures)


def _the_lowest_first(policy, server, *_):
    return iter(sorted(Policy.in_line(policy, server), key=lambda user: user.terms.priority))


@pytest.mark.parametrize(
    ("target", "planted", "finding"),
    [
        ("edgealloc.core.policies.base.Policy.queue", _the_lowest_first, "passed over"),
        ("edgealloc.core.idle.fill", lambda *_: None, "idle server"),
        ("edgealloc.core.idle.fill", lambda state, _, server, alarms: alarms.set(state.now + 30, server), "no rest"),
    ],
)
@slow
def test_a_broken_law_is_found(monkeypatch, target, planted, finding):
    monkeypatch.setattr(target, planted)
    monkeypatch.setattr(Counting, "_shift", lambda *_, **__: {})  # or a server that comes back is seldom left empty
    seeds = (seed for seed in count() if setup_of(seed).policy == "qoeua")
    assert any(text.startswith(finding) for seed in islice(seeds, 150) for text in run_history(seed).failures)


def test_a_restart_does_not_make_steady_weigh_again_what_it_has_settled():
    outcome = run_history(505)
    assert (outcome.setup.policy, outcome.setup.encore, outcome.failures) == ("steady", True, [])


@pytest.mark.parametrize("seed", [4685, 5114])
def test_a_deaf_daemon_publishes_nothing_beside_another_leader(seed):
    outcome = run_history(seed)
    assert "deafness" in outcome.setup.faults
    assert not outcome.failures, outcome.report()


def test_a_request_that_is_stamped_again_after_a_clock_step_does_not_overtake_a_later_one():
    outcome = run_history(2217)
    assert "clock_jump" in outcome.setup.faults
    assert not outcome.failures, outcome.report()


def test_a_gateway_that_dies_before_a_restored_daemon_has_its_snapshot_leaves_no_ghost():
    outcome = run_history(6638)
    assert {"restore", "gateway_death"} <= {*outcome.setup.faults}
    assert not outcome.failures, outcome.report()
