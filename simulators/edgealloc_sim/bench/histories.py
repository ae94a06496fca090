"""Many seeded histories of the fault simulation."""

import os
from collections import Counter

from edgealloc_sim.experiments.runner import Result, in_parallel
from edgealloc_sim.histories.history import HEALING_S, run_history

from .sheet import Sheet, Target

_LOT = 50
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


def _run(seeds: tuple[int, ...]) -> Result:
    outcomes = [run_history(seed) for seed in seeds]
    failed = [outcome for outcome in outcomes if outcome.failures]
    return {
        "healing_s": [outcome.healing_s for outcome in outcomes if not outcome.failures],
        "faults": [fault for outcome in outcomes for fault in outcome.setup.faults],
        "failures": [(outcome.seed, outcome.failures[0], outcome.report()) for outcome in failed],
    }


def measure(first_seed: int, count: int) -> Sheet:
    sheet, column = Sheet(f"{count:,} simulated histories, from seed {first_seed}"), "histories"
    seeds = range(first_seed, first_seed + count)
    lots = [tuple(seeds[start : start + _LOT]) for start in range(0, count, _LOT)]
    results = [result for _, result in in_parallel("histories", _run, lots, os.cpu_count() or 1)]
    failures = sorted(failure for result in results for failure in result["failures"])
    for fault, histories in sorted(Counter(fault for result in results for fault in result["faults"]).items()):
        sheet.add(f"With the fault: {fault.replace('_', ' ')}", column, histories)
    found = Counter(next((kind for kind in _KINDS if text.startswith(kind)), "other") for _, text, _ in failures)
    for kind in (*_KINDS, "other"):
        sheet.add(f"Failed: {kind}", column, found[kind], Target(0))
    if times := sorted(seconds for result in results for seconds in result["healing_s"]):
        sheet.add("From the last fault to the truth, median (s)", column, times[len(times) // 2])
        sheet.add("From the last fault to the truth, worst (s)", column, times[-1], Target(HEALING_S))
    sheet.failures += [report for _, _, report in failures[:_STORIES]]
    sheet.failures += [f"seed {seed}: {text}" for seed, text, _ in failures[_STORIES:]]
    return sheet
