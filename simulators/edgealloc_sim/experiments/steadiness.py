"""What users feel under each policy: their value against the optimum, and how often they are changed.

Changes are those after the warm-up, divided by all stays that reach into that time.
"""

import json
from collections import defaultdict
from statistics import fmean

from msgspec.structs import replace

from edgealloc.core.events import Change
from edgealloc.core.model import PolicyName, ServerSpec
from edgealloc_sim.offline.exact import upper_bound
from edgealloc_sim.offline.problem import covering_servers
from edgealloc_sim.offline.run import Run
from edgealloc_sim.traces.scenarios import mixed_terms
from edgealloc_sim.traces.trace import TraceEvent

from . import plots
from .runner import Result, Setup, run_draws, stretches
from .statistics import means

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


def city_of(setup: Setup, task: Task) -> tuple[list[ServerSpec], list[TraceEvent]]:
    """Return servers, and Poisson arrivals to a city that starts full. Mixed users have terms and round trips."""
    users, sites, crowd, _ = task
    random, levels = setup.random("steadiness", *task), [level.name for level in setup.settings.model().levels]
    (servers, spots), t, events = setup.city_servers(random, sites), 0.0, []
    covering = covering_servers(servers, spots)
    for number in range(100 * users):
        t += 0 if number < users else random.expovariate(users / STAY_S)
        if t > DURATION_S:
            break
        pick = random.randrange(len(spots))
        join = TraceEvent(t, "join", f"u{number}", "g1", *spots[pick])
        if crowd == "mixed":
            trips: dict[str, float | None] = {servers[n].id: round(random.uniform(5, 100), 1) for n in covering[pick]}
            join = replace(join, lat=None, lon=None, servers=trips, terms=mixed_terms(levels, random))
        events += [join, TraceEvent(t + random.expovariate(1 / STAY_S), "leave", join.user, "g1")]
    return servers, sorted((event for event in events if event.t <= DURATION_S), key=lambda event: event.t)


def _felt(run: Run) -> Result:
    run.sum_up()
    tally, present_s = run.tally, run.present_s
    return {
        "served_share": sum(run.served_s.values()) / sum(present_s.values()),
        "changes_per_stay": tally.changes / tally.stays,
        "undone_per_stay": tally.undone / tally.stays,
        "most_changes": tally.most_changes,
        "cloud_wait_s": tally.waited_s / max(tally.waits, 1),
        **{f"served_priority_{p}": run.served_s[p] / present_s[p] if present_s.get(p) else None for p in "13"},
    }


def _draw(setup: Setup, task: Task) -> Result:
    servers, events = city_of(setup, task)
    bounds: list[float] = []
    result = {}
    for name, (policy, bonus) in VARIANTS.items():
        run, values = Run(replace(setup.settings, serve_bonus=bonus), policy, servers), []
        for moment, stretch in stretches(events, (WARM_UP_S, *MOMENTS_S)):
            for event in stretch:
                run.play(event)
            run.wait_until(moment)
            if moment == WARM_UP_S:
                run.restart()
                continue
            values.append(run.value())
            if len(bounds) < len(values):
                bounds.append(upper_bound(run.problem(), setup.time_limit))
        result[name] = {"of_optimum": fmean(a / b for a, b in zip(values, bounds, strict=True)), **_felt(run)}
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
    rows = [
        {"users": users, "servers": sites, "crowd": crowd, "policy": name}
        | means([results[users, sites, crowd, n][name] for n in range(draws)])
        for users, sites, crowd in CITIES
        for name in VARIANTS
    ]
    setup.report("steadiness", rows)
    _plot(setup)
