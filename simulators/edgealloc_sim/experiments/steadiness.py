"""What users feel under each policy: their value against the optimum, and how often they are changed.

Changes are those after the warm-up, divided by all stays that reach into that time.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from random import Random
from statistics import fmean

from msgspec.structs import replace

from edgealloc.cli.common import console, table
from edgealloc.core.events import Change
from edgealloc.core.model import PolicyName, ServerSpec
from edgealloc.files.table import write_table
from edgealloc_sim.cities import City, covered_spots, draw_servers
from edgealloc_sim.offline.exact import upper_bound
from edgealloc_sim.offline.problem import covering_servers
from edgealloc_sim.offline.run import Run
from edgealloc_sim.traces.scenarios import mixed_terms
from edgealloc_sim.traces.trace import TraceEvent

from . import plots
from .runner import Result, Setup, run_draws

Task = tuple[int, int, str, int]  # users, servers, mixed or alike, and the draw
CITIES = (
    (200, 62, "mixed"),
    (500, 62, "mixed"),
    (1000, 62, "mixed"),
    (1000, 125, "mixed"),
    (500, 62, "alike"),
    (1000, 125, "alike"),
)
VARIANTS: dict[str, tuple[PolicyName, float]] = {
    "qoeua": ("qoeua", 0),
    "max-qoe": ("max-qoe", 0),
    "steady": ("steady", 0),
    "steady, serve_bonus 10": ("steady", 10),
}
PLOTTED = 1000, 125, "mixed", 0
STAY_S, WARM_UP_S, DURATION_S = 600, 600, 3000
MOMENTS_S = (1400, 2200, 3000)


def visits(
    city: City, servers: Sequence[ServerSpec], users: int, levels: Sequence[str], random: Random
) -> list[TraceEvent]:
    """Return Poisson arrivals to a city that starts full. With `levels`, users have mixed terms and round trips."""
    spots, t, events = covered_spots(city, servers), 0.0, []
    covering = covering_servers(servers, spots)
    for number in range(100 * users):
        t += 0 if number < users else random.expovariate(users / STAY_S)
        if t > DURATION_S:
            break
        pick = random.randrange(len(spots))
        join = TraceEvent(t, "join", f"u{number}", "g1", *spots[pick])
        if levels:
            trips: dict[str, float | None] = {servers[n].id: round(random.uniform(5, 100), 1) for n in covering[pick]}
            join = replace(join, lat=None, lon=None, servers=trips, terms=mixed_terms(levels, random))
        events += [join, TraceEvent(t + random.expovariate(1 / STAY_S), "leave", join.user, "g1")]
    return sorted((event for event in events if event.t <= DURATION_S), key=lambda event: event.t)


def city_of(setup: Setup, task: Task) -> tuple[list[ServerSpec], list[TraceEvent]]:
    users, sites, crowd, _ = task
    random, model = setup.random("steadiness", *task), setup.settings.model()
    servers = draw_servers(setup.city, random, sites, 35, model)
    levels = [level.name for level in model.levels] if crowd == "mixed" else []
    return servers, visits(setup.city, servers, users, levels, random)


def moments(run: Run, events: Sequence[TraceEvent]) -> Iterator[None]:
    """Play the events, and pause at each of `MOMENTS_S`."""
    done = 0
    for moment in (WARM_UP_S, *MOMENTS_S):
        while done < len(events) and events[done].t <= moment:
            run.play(events[done])
            done += 1
        run.wait_until(moment)
        if moment == WARM_UP_S:
            run.restart()
        else:
            yield


def felt(run: Run) -> Result:
    run.sum_up()
    tally = run.tally
    shares = {
        f"served_priority_{name}": run.served_s[name] / seconds for name, seconds in run.present_s.items() if seconds
    }
    return {
        "served_share": sum(run.served_s.values()) / sum(run.present_s.values()),
        "changes_per_stay": tally.changes / tally.stays,
        "undone_per_stay": tally.undone / tally.stays,
        "most_changes": tally.most_changes,
        "cloud_wait_s": tally.waited_s / max(tally.waits, 1),
        **shares,
    }


def _draw(setup: Setup, task: Task) -> Result:
    servers, events = city_of(setup, task)
    bounds: list[float] = []
    result = {}
    for name, (policy, bonus) in VARIANTS.items():
        run, values = Run(replace(setup.settings, serve_bonus=bonus), policy, servers), []
        for _ in moments(run, events):
            values.append(run.value())
            if len(bounds) < len(values):
                bounds.append(upper_bound(run.problem(), setup.time_limit))
        result[name] = {"of_optimum": fmean(a / b for a, b in zip(values, bounds, strict=True)), **felt(run)}
    return result


def _plot(setup: Setup) -> None:
    servers, events = city_of(setup, PLOTTED)
    steps: dict[str, dict[str, list[tuple[float, int]]]] = defaultdict(lambda: defaultdict(list))
    for policy in ("qoeua", "steady"):
        run = Run(setup.settings, policy, servers)

        def note(change: Change, run: Run = run, policy: str = policy) -> None:
            own = steps[change.user.id][policy]
            own.append((run.now, own[-1][1] if change.left else change.user.level))

        run.on_change = note
        for event in events:
            run.play(event)
    # Not the worst cases: the first long stays after the warm-up that could have any level.
    ends = {event.user: event.t for event in events if event.type == "leave"}
    joins = [e for e in events if e.type == "join" and e.t > WARM_UP_S and ends.get(e.user, 0) > e.t + 2 * STAY_S]
    chosen = [event for event in joins if "max_level" not in event.terms][:5]
    stays = {
        f"{event.user} {json.dumps(event.terms) if event.terms else ''}": steps[str(event.user)] for event in chosen
    }
    title = f"{setup.city.name}, {PLOTTED[0]:,} mixed users on {PLOTTED[1]} servers: the first five long stays"
    plots.levels(setup.out / "steadiness.png", title, stays, [level.name for level in setup.settings.model().levels])


def run(setup: Setup, draws: int) -> None:
    results = run_draws("steadiness", setup, _draw, [(*city, n) for city in CITIES for n in range(draws)])
    measures = [
        "of_optimum",
        "served_share",
        "changes_per_stay",
        "undone_per_stay",
        "most_changes",
        "cloud_wait_s",
        "served_priority_1",
        "served_priority_3",
    ]
    rows = []
    for users, sites, crowd in CITIES:
        for name in VARIANTS:
            own = [results[users, sites, crowd, n][name] for n in range(draws)]
            means = [
                round(fmean(each[measure] for each in own), 4) if measure in own[0] else "" for measure in measures
            ]
            rows.append([users, sites, crowd, name, *means])
    header = ["users", "servers", "crowd", "policy", *measures]
    write_table(setup.out / "steadiness.csv", ["data", *header], ([setup.city.name, *row] for row in rows))
    shown = table(*(name.replace("_", " ") for name in header))
    for row in rows:
        shown.add_row(*map(str, row))
    console.print(shown)
    _plot(setup)
