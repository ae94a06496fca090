"""What splitting a city into regions costs against one daemon."""

from itertools import product
from statistics import fmean

from edgealloc.core.events import Place
from edgealloc.core.policies import POLICIES
from edgealloc.regions.routing import Router, describe
from edgealloc.regions.split import split_servers
from edgealloc_sim.offline.run import Run

from .runner import Result, Setup, run_draws
from .statistics import means

_USERS = 1000
_REGIONS = (1, 2, 4, 8)


def _draw(setup: Setup, task: tuple[int, int]) -> Result:
    regions, number = task
    random, model = setup.random("regions", number), setup.settings.model()
    servers, covered = setup.city_servers(random, len(setup.city.sites))
    parts, cut = split_servers(servers, regions, model)
    router = Router([describe(str(i), part) for i, part in enumerate(parts)])
    spots = random.choices(covered, k=_USERS)
    result: Result = {"cut": cut}
    for policy in POLICIES:
        allocators = [Run(setup.settings, policy, part).allocator for part in parts]
        for user, spot in enumerate(spots):
            allocators[int(router.route(spot, None))].apply(Place(str(user), spot))
        result[policy] = sum(a.total_qoe for a in allocators), sum(a.served for a in allocators) / _USERS
    return result


def run(setup: Setup, draws: int) -> None:
    results = run_draws("regions", setup, _draw, [(regions, n) for regions in _REGIONS for n in range(draws)])
    rows = []
    for regions, policy in product(_REGIONS, POLICIES):
        cut = round(fmean(results[regions, n]["cut"] for n in range(draws)), 4)
        pairs = [(results[regions, n][policy], results[1, n][policy][0]) for n in range(draws)]
        shares = [{"qoe_of_one_daemon": qoe / whole, "served_share": served} for (qoe, served), whole in pairs]
        rows.append({"regions": regions, "overlap_cut": cut, "policy": policy} | means(shares))
    setup.report("regions", rows)
