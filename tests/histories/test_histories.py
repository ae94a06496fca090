import subprocess
import sys

import pytest

from edgealloc.engine.gateways.registry import Gateways
from edgealloc_sim.histories.history import run_history


@pytest.mark.parametrize("first", range(0, 240, 40))
def test_seeded_histories_with_faults_keep_every_promise(first):
    for seed in range(first, first + 40):
        outcome = run_history(seed)
        assert not outcome.failures, outcome.report()


def test_a_history_replays_exactly_in_another_process(monkeypatch):
    script = "from edgealloc_sim.histories.history import run_history as r; print(*(r(s).digest for s in range(6)))"
    monkeypatch.setenv("PYTHONHASHSEED", "7")
    there = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert there == [run_history(seed).digest for seed in range(6)]
    assert len(set(there)) == 6


def test_a_planted_bug_is_found_and_told_with_its_seed(monkeypatch):
    monkeypatch.setattr(Gateways, "give_up", lambda *_: False)
    outcome = next(outcome for outcome in map(run_history, range(100)) if outcome.failures)
    assert f"--seed {outcome.seed} " in outcome.report()
    assert "FAILED: ghost" in outcome.report(1000)
    assert "fault: gateway death" in outcome.report(1000)
