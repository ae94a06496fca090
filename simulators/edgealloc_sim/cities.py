"""Cities, and the paper's way of drawing servers and users from one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random
from statistics import fmean

from msgspec.structs import replace

from edgealloc.core.geometry import METRES_PER_DEGREE
from edgealloc.core.model import UNIT, Disc, Model, ServerSpec
from edgealloc.files.inventory import Position, read_positions
from edgealloc.settings.levels import PAPER_MODEL
from edgealloc.system.errors import EdgeallocError

from .offline.problem import Problem, covering_servers, make_problem

Spot = tuple[float, float]
CENTRE = (-37.8136, 144.9631)
BASE_SITES = 125
PAPER_CAPACITY, _SPREAD = 35, 10  # the mean and the standard deviation of each resource
_MEAN_USERS = 10  # that such a server holds, at the mean demand of the levels
_BASE_SIDE_M = 1400.0  # gives a user about as many covering servers as in the EUA data
_EUA_FILES = ("site-optus-melbCBD.csv", "users-melbcbd-generated.csv")


@dataclass(frozen=True)
class City:
    """Where servers can stand and users can be."""

    name: str
    sites: Sequence[Position]
    spots: Sequence[Spot]  # where users can be


def offset(spot: Spot, north_m: float, east_m: float) -> Spot:
    lat = spot[0] + north_m / METRES_PER_DEGREE
    return round(lat, 7), round(spot[1] + east_m / METRES_PER_DEGREE / math.cos(math.radians(lat)), 7)


def random_spot(random: Random, sites: int) -> Spot:
    """Return a position in a synthetic city of so many sites. All have the same density."""
    half = _BASE_SIDE_M * math.sqrt(sites / BASE_SITES) / 2
    return offset(CENTRE, random.uniform(-half, half), random.uniform(-half, half))


def synthetic_city(sites: int = BASE_SITES, spots_per_site: int = 16) -> City:
    random = Random(sites)
    places = [Position(f"s{i + 1}", *random_spot(random, sites)) for i in range(sites)]
    return City("synthetic city", places, [random_spot(random, sites) for _ in range(sites * spots_per_site)])


def load_city(eua: Path | None, sites: int = BASE_SITES) -> City:
    """Return the EUA city from a folder or a clone of the dataset, or else a synthetic one."""
    if eua is None:
        return synthetic_city(max(sites, BASE_SITES))
    found = [next(eua.rglob(name), None) for name in _EUA_FILES]
    if found[0] is None or found[1] is None:
        raise EdgeallocError(f"{eua}: needs {' and '.join(_EUA_FILES)}; clone github.com/swinedge/eua-dataset")
    spots = [(user.lat, user.lon) for user in read_positions(found[1])]
    return City("EUA Melbourne CBD", read_positions(found[0], sites=True), spots)


def draw_capacity(random: Random, mean: float | None, model: Model) -> tuple[int, ...]:
    """The mean is in units of each resource's scale. Without one, a server is to its levels as the paper's are."""
    if mean is None and [level.demand for level in model.levels] != [level.demand for level in PAPER_MODEL.levels]:
        size = max(1, round(random.gauss(_MEAN_USERS, _MEAN_USERS * _SPREAD / PAPER_CAPACITY)))
        demands = zip(*(level.demand for level in model.levels), strict=True)
        return tuple(max(round(float(f"{size * fmean(needs):.3g}")), needs[-1]) for needs in demands)
    mean = PAPER_CAPACITY if mean is None else mean
    return tuple(
        round(max(0, round(random.gauss(mean, _SPREAD * (mean > 0)))) * scale * UNIT) for scale in model.scales
    )


def draw_servers(city: City, random: Random, count: int, capacity: float | None, model: Model) -> list[ServerSpec]:
    if count > len(city.sites):
        raise EdgeallocError(f"{city.name} has {len(city.sites)} sites, not {count}")
    return [
        ServerSpec(
            site.id,
            draw_capacity(random, capacity, model),
            Disc(site.lat, site.lon, round(random.uniform(100, 150), 2)),
            f"{site.id}.edge.example:443",
        )
        for site in random.sample(city.sites, count)
    ]


def sized_for(servers: Sequence[ServerSpec], seats: float, model: Model) -> list[ServerSpec]:
    """Return the servers with so many seats among them, in equal parts."""
    each = model.used([max(1, round(seats / len(servers)))] + [0] * (len(model.levels) - 1))
    return [replace(server, capacity=each) for server in servers]


def covered_spots(city: City, servers: Sequence[ServerSpec]) -> list[Spot]:
    spots = [spot for spot, found in zip(city.spots, covering_servers(servers, city.spots), strict=True) if found]
    if not spots:
        raise EdgeallocError(f"the servers cover no user position in {city.name}")
    return spots


def spots_under(servers: Sequence[ServerSpec], random: Random) -> list[Spot]:
    """Return positions spread over the servers' coverage, wherever they stand: as many under each."""
    discs, spots = [server.disc for server in servers if server.disc], []
    for disc in discs * min(16 + 2000 // len(discs), 1 + 200_000 // len(discs)):
        metres, angle = 0.98 * disc.radius_m * math.sqrt(random.random()), random.uniform(0, math.tau)
        lat, lon = offset((disc.lat, disc.lon), metres * math.cos(angle), metres * math.sin(angle))
        spots.append((lat, round((lon + 180) % 360 - 180, 7)) if abs(lat) < 89 and metres else (disc.lat, disc.lon))
    return spots


def draw_problem(city: City, random: Random, users: int, servers: int, capacity: float, model: Model) -> Problem:
    chosen = draw_servers(city, random, servers, capacity, model)
    spots = random.choices(covered_spots(city, chosen), k=users)
    return make_problem(model, chosen, map(str, range(users)), covering_servers(chosen, spots))
