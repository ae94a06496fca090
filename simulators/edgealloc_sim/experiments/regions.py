"""What splitting a city into regions costs against one daemon."""

from statistics import fmean

from edgealloc.cli.common import console, table
from edgealloc.core.events import Place
from edgealloc.core.policies import POLICIES
from edgealloc.files.table import write_table
from edgealloc.regions.routing import Router, describe
from edgealloc.regions.split import split_servers
from edgealloc_sim.cities import covered_spots, draw_servers
from edgealloc_sim.offline.run import Run

from .runner import Result, Setup, run_draws

_USERS = 1000
_REGIONS = (1, 2, 4, 8)


def _draw(setup: Setup, task: tuple[int, int]) -> Result:
    regions, number = task
    random, model = setup.random("regions", number), setup.settings.model()
    servers = draw_servers(setup.city, random, len(setup.city.sites), 35, model)
    parts, cut = split_servers(servers, regions, model)
    router = Router([describe(str(i), part) for i, part in enumerate(parts)])
    spots = random.choices(covered_spots(setup.city, servers), k=_USERS)
    result: Result = {"cut": cut}
    for policy in POLICIES:
        allocators = [Run(setup.settings, policy, part).allocator for part in parts]
        for user, spot in enumerate(spots):
            allocators[int(router.route(spot, None))].apply(Place(str(user), spot))
        result[policy] = sum(a.total_qoe for a in allocators), sum(a.served for a in allocators) / _USERS
    return result


def run(setup: Setup, draws: int) -> None:
    results = run_draws("regions", setup, _draw, [(regions, n) for regions in _REGIONS for n in range(draws)])
    header = ["regions", "overlap_cut", "policy", "qoe_of_one_daemon", "served_share"]
    rows = [
        [
            regions,
            round(fmean(results[regions, n]["cut"] for n in range(draws)), 4),
            policy,
            round(fmean(results[regions, n][policy][0] / results[1, n][policy][0] for n in range(draws)), 4),
            round(fmean(results[regions, n][policy][1] for n in range(draws)), 4),
        ]
        for regions in _REGIONS
        for policy in POLICIES
    ]
    write_table(setup.out / "regions.csv", ["data", *header], ([setup.city.name, *row] for row in rows))
    shown = table(*(name.replace("_", " ") for name in header))
    for row in rows:
        shown.add_row(*map(str, row))
    console.print(shown)
