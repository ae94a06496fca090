"""Which benchmarks run, at what size, and in which order."""

import contextlib
import os
import tempfile
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

from edgealloc.core.model import PolicyName
from edgealloc.system import runtime
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.experiments.runner import in_parallel

from . import broker, cluster, core, gateway, growth, memory, stalls, standby, variants
from . import faults as fault_rounds
from . import takeover as takeover_rounds
from .sheet import Sheet


@contextlib.contextmanager
def _folder() -> Iterator[Path]:
    # Here and not in the system's temporary folder, which may be memory, where a sync costs nothing.
    with tempfile.TemporaryDirectory(prefix=".edgealloc-bench-", dir=Path.cwd()) as name:
        yield Path(name)


def _with_policy(other: Path | None, policy: PolicyName) -> Path | None:
    """Return the other version's folder, if that version has the policy. Release 19c51a3 lacks `steady`."""
    if other is None or (policy == "steady" and not (other / "edgealloc/core/policies/steady.py").exists()):
        return None
    return other.resolve()


def speed(which: str, policies: Sequence[PolicyName], other: Path | None, *, quick: bool) -> Sheet:
    sheet = Sheet("Speed and scale" + (", at the small sizes of --quick" if quick else ""))
    try:
        _measure_speed(sheet, which, policies, other, quick=quick)
    except KeyboardInterrupt:  # a long run's finished rows are still worth showing
        sheet.failures.append("interrupted")
    except (EdgeallocError, TimeoutError) as error:
        sheet.failures.append(f"stopped early: {error!r}")
    return sheet


def _measure_speed(
    sheet: Sheet, which: str, policies: Sequence[PolicyName], other: Path | None, *, quick: bool
) -> None:
    runtime.bound_collections()
    for policy in policies if which in ("all", "core") else ():
        core.measure(sheet, policy, quick=quick)
    for policy in policies if which in ("all", "growth") else ():
        growth.in_the_core(sheet, policy, _with_policy(other, policy), quick=quick)
    if which in ("all", "city"):
        with _folder() as folder:
            runtime.run(growth.over_a_broker(sheet, folder, _with_policy(other, "steady"), quick=quick))
    for policy in policies if which in ("all", "broker") else ():
        with _folder() as folder:
            runtime.run(broker.measure(sheet, policy, folder, quick=quick))
    for policy in policies if which in ("all", "variants") else ():
        with _folder() as folder:
            runtime.run(variants.measure(sheet, policy, folder, _with_policy(other, policy), quick=quick))
    if which in ("all", "variants", "beats"):
        with _folder() as folder:
            runtime.run(variants.heartbeats(sheet, policies[0], folder, quick=quick))
    for policy in policies if which in ("all", "cluster") else ():
        with _folder() as folder:
            runtime.run(cluster.measure(sheet, policy, folder, quick=quick))
    if which in ("all", "gateway"):
        with _folder() as folder:
            runtime.run(gateway.measure(sheet, folder, other and other.resolve(), quick=quick))
    # Filling is not timed, so the policies do it side by side.
    if which in ("all", "memory"):
        scale, churn = (2, 10_000) if quick else (1000, 200_000)
        with _folder() as folder:
            tasks = [(policy, folder / policy, scale, churn) for policy in policies]
            filled = dict(in_parallel("filling and churning", memory.fill, tasks, len(tasks)))
            for task in tasks:
                if beside := _with_policy(other, task[0]):
                    runtime.run(memory.restart_beside(sheet, *task[:2], beside))
                runtime.run(memory.restart(sheet, *task, filled[task]["resident"]))
                runtime.run(standby.measure(sheet, *task[:3]))
    if which in ("all", "stalls"):
        scale = 3 if quick else 100
        with _folder() as folder:
            tasks = [(policy, folder / policy, scale, 0) for policy in policies]
            list(in_parallel("filling", memory.fill, tasks, os.cpu_count() or 1))
            for policy in policies:
                runtime.run(stalls.measure(sheet, policy, folder / policy, scale, quick=quick))


def faults(kinds: Sequence[str], rounds: int, seed: int) -> Sheet:
    sheet = Sheet(f"{rounds} rounds of faults, seed {seed}")
    for kind in kinds:
        with _folder() as folder:
            runtime.run(fault_rounds.measure(sheet, kind, rounds, seed, folder))
    return sheet


def takeover(rounds: int, seed: int) -> Sheet:
    sheet = Sheet(f"Standby, PostgreSQL and a NATS cluster, seed {seed}")
    with _folder() as folder:
        runtime.run(takeover_rounds.measure(sheet, rounds, seed, folder))
    return sheet


def service(cases: Sequence[str], chart: Path | None, seed: int, *, quick: bool) -> Sheet:
    from edgealloc_sim.service.cases import CASES

    from .service import CHARTED, PARTS, measure

    chosen = [part for part in PARTS if not cases or part.split()[0] in cases]
    if unknown := set(cases) - set(words := [part.split()[0] for part in PARTS]):
        raise EdgeallocError(f"--case: {min(unknown)} is not one of {', '.join(words)}")
    if chart and not find_spec("matplotlib"):
        raise EdgeallocError("--chart needs matplotlib: pip install '.[plot]'")
    sheet = Sheet(f"A service behind nginx, seed {seed}" + (", for the few seconds of --quick" if quick else ""))
    runtime.run(measure(sheet, chosen, seed, quick=quick))
    if chart and (drawn := [name for name in chosen if name in CASES]):
        from edgealloc_sim.service.chart import draw

        draw(sheet.rows, drawn, CHARTED, chart)
    return sheet


def histories(first_seed: int, count: int) -> Sheet:
    from .histories import measure

    return measure(first_seed, count)
