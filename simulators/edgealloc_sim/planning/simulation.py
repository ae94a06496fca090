"""One policy over one trace: its figures, its course over time, and where users were turned away."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from edgealloc.core.model import PolicyName, ServerSpec
from edgealloc.core.policies import Maker
from edgealloc.settings.schema import Settings
from edgealloc_sim.cities import Spot
from edgealloc_sim.offline.account import Account, Sample
from edgealloc_sim.offline.rerun import policy_named
from edgealloc_sim.offline.run import Run
from edgealloc_sim.offline.strain import Strain, StrainedRun
from edgealloc_sim.progress import ticker
from edgealloc_sim.traces.trace import Prompted, TraceEvent
from edgealloc_sim.traces.traffic import AS_RUN, Traffic

from .bound import Bound
from .renting import Renter, Scaling

T = TypeVar("T")


class Outcome(NamedTuple):
    """What became of the users, under one policy or in fact."""

    figures: dict[str, Any]
    course: list[Sample]
    turned_away: dict[tuple[str, Spot], float]  # seconds, by reason and place
    wanted: dict[str, float]  # seconds in which users waited for each server
    servers: list[ServerSpec]


class _UnsortedError(Exception):
    """The trace goes back in time, so it must be read whole and sorted."""


def outcome_of(account: Account) -> Outcome:
    return Outcome(account.close(), account.course, account.turned_away, account.wanted, [*account.sites.values()])


def with_progress(label: str, unit: str, items: Iterable[T]) -> Iterator[T]:
    with ticker(label, unit, plain=True) as tick:
        for number, item in enumerate(items, start=1):
            tick(number)
            yield item


def simulate(
    events: Iterable[TraceEvent],
    servers: Sequence[ServerSpec],
    settings: Settings,
    policy: PolicyName | Maker,
    strain: Strain | None = None,
    scaling: Scaling | None = None,
) -> Outcome:
    """The events are in order of time."""
    run = StrainedRun(settings, policy, servers, strain) if strain else Run(settings, policy, servers)
    bound, allocator = Bound(run.allocator), run.allocator
    renter = scaling and Renter(run, scaling)
    for number, event in enumerate(renter.among(events) if renter else events):
        if not number:  # a trace may start in any year
            run.now = event.t
            run.restart()
        elif event.t > run.now:
            bound.pass_time(run.now, event.t)
        elif event.t < run.now:
            raise _UnsortedError
        run.play(event)
        if isinstance(event, Prompted) and event.starts:
            bound, allocator = Bound(run.allocator), run.allocator
    run.sum_up()
    if not run.course:  # everything happens at one instant, so let its result stand for a second
        bound.pass_time(run.now, run.now + 1)
        run.wait_until(run.now + 1)
    outcome = outcome_of(run)
    outcome.figures.update(renter.figures() if renter else {})
    if isinstance(run, StrainedRun):  # the bound knows only what is booked, so it says nothing here
        present_s, delivered = outcome.course[-1].present_s, max(run.qoe_s - run.late_qoe_s, 0)
        outcome.figures["delivered_qoe"] = round(delivered / present_s, 6) if present_s else None
    elif run.allocator is allocator and (of_bound := bound.share(run.now)) is not None:
        outcome.figures["qoe_of_bound"] = round(of_bound, 4)
    return outcome


def simulate_traffic(
    traffic: Traffic, task: tuple[str], strain: Strain | None = None, scaling: Scaling | None = None
) -> Outcome:
    """A history, or a trace that is in order, is never held in memory."""
    name = task[0]
    policy = traffic.settings.policy if name == AS_RUN else policy_named(name)

    def play(events: Iterable[TraceEvent]) -> Outcome:
        shown = with_progress(name, "events", events)
        return simulate(shown, traffic.servers, traffic.settings, policy, strain, scaling)

    try:
        return play(traffic.events(name))
    except _UnsortedError:
        return play(traffic.sorted_events(name))
