"""Which benchmarks run, at what size, and in which order."""

import tempfile
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Concatenate, ParamSpec

from edgealloc.core.model import PolicyName
from edgealloc.system import runtime
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.experiments.runner import in_parallel
from edgealloc_sim.progress import note

from . import broker, cluster, core, gateway, growth, memory, sharing, stalls, standby, variants
from .rig import Rig
from .sheet import Trial

P = ParamSpec("P")


def run(
    part: Callable[Concatenate[Trial, Rig, P], Awaitable[None]], trial: Trial, *rest: P.args, **named: P.kwargs
) -> None:
    """Run it in a rig and an event loop of its own."""

    async def in_a_rig() -> None:
        async with Rig() as rig:
            await part(trial, rig, *rest, **named)

    note(f"{part.__module__.rpartition('.')[2]}: {trial.column or trial.policy}")
    runtime.run(in_a_rig())


def _needing(trial: Trial, path: str) -> Trial:
    """Leave the other version out if it lacks this part of the package."""
    return trial if trial.other and (trial.other / "edgealloc" / path).exists() else replace(trial, other=None)


def _under(trial: Trial, policy: PolicyName) -> Trial:
    """Release 19c51a3 lacks `steady`."""
    return replace(_needing(trial, "core/policies/steady.py") if policy == "steady" else trial, policy=policy)


def _versions(trial: Trial) -> Iterator[tuple[Trial, Path | None]]:
    yield trial, None
    if trial.other:
        yield trial.under(f"{trial.policy}, other version"), trial.other


def _filled(trials: Sequence[Trial], scale: int, churn: int) -> Iterator[tuple[Trial, memory.Filled, list[int]]]:
    """Filling is not timed, so the policies do it side by side."""
    with tempfile.TemporaryDirectory(prefix=".edgealloc-", dir=Path.cwd()) as folder:
        cities = [memory.Filled(trial.policy, Path(folder, trial.policy), scale, churn) for trial in trials]
        resident = dict(in_parallel("filling", memory.fill, cities, len(cities)))
        for trial, city in zip(trials, cities, strict=True):
            yield trial, city, resident[city]


def speed(whole: Trial, which: str, policies: Sequence[PolicyName]) -> None:
    runtime.bound_collections()
    trials, quick = [_under(whole, policy) for policy in policies], whole.quick

    def each(*parts: str) -> list[Trial]:
        return trials if which in ("all", *parts) else []

    try:
        for trial in each("core"):
            core.measure(trial)
        for trial in each("growth"):
            for side, version in _versions(_needing(trial, "gateway")):  # the cases run on 0.3.0 and later
                growth.in_the_core(side, version)
        if each("city"):
            for side, version in _versions(_under(whole, "steady")):
                run(growth.over_a_broker, side, version)
        for trial in each("broker"):
            run(broker.measure, trial)
        for trial in each("variants"):
            run(variants.measure, trial)
        if each("variants", "beats"):
            run(variants.heartbeats, trials[0])
        for trial in each("cluster"):
            run(cluster.measure, trial)
        if each("gateway"):
            if _needing(whole, "gateway").other:
                run(gateway.measure, whole.under("other version"), whole.other)
            run(gateway.measure, whole.under("gateway"), None)
            run(sharing.measure, whole.under("daemon"))
        for trial, city, resident in _filled(each("memory"), *((2, 10_000) if quick else (1000, 200_000))):
            run(memory.restart, trial, city, resident)
            run(standby.measure, trial, city)
        for trial, city, _ in _filled(each("stalls"), 3 if quick else 100, 0):
            run(stalls.measure, trial, city)
    except KeyboardInterrupt:  # a long run's finished rows are still worth showing
        whole.fail("interrupted")
    except (EdgeallocError, TimeoutError) as error:
        whole.fail(f"stopped early: {error!r}")
