"""Many seeded histories of the fault simulation."""

import os
from collections import Counter
from dataclasses import replace
from statistics import median_high

from edgealloc_sim.experiments.runner import in_parallel
from edgealloc_sim.histories.history import HEALING_S, Outcome, run_history

from .sheet import Trial

_KINDS = (
    "lost user",
    "ghost",
    "overbooked server",
    "rev going back",
    "misplaced user",
    "needless wait",
    "idle server",
    "passed over",
    "no rest",
    "moved by a restart",
)
_STORIES = 3


def _run(task: tuple[int]) -> Outcome:
    outcome = run_history(*task)
    return outcome if outcome.failures else replace(outcome, story=[])


def measure(trial: Trial, seeds: range) -> None:
    results = sorted(in_parallel("histories", _run, [(seed,) for seed in seeds], os.cpu_count() or 1))
    outcomes = [outcome for _, outcome in results]
    failed = [outcome for outcome in outcomes if outcome.failures]
    for fault, count in sorted(Counter(fault for outcome in outcomes for fault in outcome.setup.faults).items()):
        trial.add(f"With the fault: {fault.replace('_', ' ')}", count)
    found = Counter(next(filter(outcome.failures[0].startswith, _KINDS), "other") for outcome in failed)
    for kind in (*_KINDS, "other"):
        trial.add(f"Failed: {kind}", found[kind], most=0)
    if times := [outcome.healing_s for outcome in outcomes if not outcome.failures]:
        trial.add("From the last fault to the truth, median (s)", median_high(times))
        trial.add("From the last fault to the truth, worst (s)", max(times), most=HEALING_S)
    for number, outcome in enumerate(failed):
        trial.fail(outcome.report() if number < _STORIES else f"seed {outcome.seed}: {outcome.failures[0]}")
