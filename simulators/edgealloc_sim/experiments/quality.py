"""The live policies after 5,000 joins and leaves, against QoEUA from scratch and the optimum."""

from edgealloc.core.events import Leave, Place
from edgealloc.core.policies import POLICIES
from edgealloc_sim.offline.approaches import solve
from edgealloc_sim.offline.run import Run

from .runner import Result, Setup, run_draws
from .statistics import means

SETTINGS = ((200, 62), (500, 62), (1000, 62), (500, 125), (1000, 125))
EVENTS = 5_000
_STAY_S = 600  # which only a policy that knows time can tell


def draw(setup: Setup, task: tuple[int, int, int]) -> Result:
    users, sites, _ = task
    random = setup.random(*task)
    servers, spots = setup.city_servers(random, sites)
    runs = {p: Run(setup.settings, p, servers) for p in POLICIES}
    present: list[str] = []
    for step in range(-users, EVENTS):
        joining = len(present) < users
        user, spot = f"u{step}" if joining else present.pop(random.randrange(users)), random.choice(spots)
        if joining:
            present.append(user)
        for each in runs.values():
            each.wait_until(max(step, 0) * _STAY_S / users / 2)
            each.apply(Place(user, spot, at=each.now) if joining else Leave(user, at=each.now))
            if step < 0:
                each.moves = each.changes = 0
    problem = runs["qoeua"].problem()
    scratch, best = solve(problem, "qoeua"), solve(problem, "optimal", time_limit=max(setup.time_limit, 120))
    return {
        policy: {
            "of_optimum": each.allocator.total_qoe / best.total_qoe,
            "of_scratch": each.allocator.total_qoe / scratch.total_qoe,
            "served_share": each.allocator.served / users,
            "served_points_over_scratch": 100 * (each.allocator.served - scratch.served) / users,
            "moves_per_event": each.moves / EVENTS,
            "changes_per_event": each.changes / EVENTS,
            "optimum_proven": best.proven,
        }
        for policy, each in runs.items()
    }


def run(setup: Setup, draws: int) -> None:
    results = run_draws("quality", setup, draw, [(*setting, n) for setting in SETTINGS for n in range(draws)])
    rows = [
        {"policy": policy, "users": users, "servers": sites}
        | means([results[users, sites, n][policy] for n in range(draws)])
        for policy in POLICIES
        for users, sites in SETTINGS
    ]
    setup.report("quality", rows)
