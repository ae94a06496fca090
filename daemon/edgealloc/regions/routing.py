"""regions.json, and the rule that says which region a user belongs to."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import cycle
from os import PathLike
from pathlib import Path
from random import Random
from typing import Annotated, Self

import msgspec
import numpy as np

from edgealloc.core.coverage import round_trip_ms
from edgealloc.core.filters import ruled_out_by
from edgealloc.core.geometry import point
from edgealloc.core.grids import ServerGrid
from edgealloc.core.model import ANYWHERE, NO_TERMS, Disc, Labels, ServerSpec, Terms, Where
from edgealloc.protocol.topics import prefix_problem
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.text import read_text

_MOST_TURNS = 100  # sets of labels


class Site(msgspec.Struct, omit_defaults=True):
    """One server, as far as routing needs it."""

    id: str
    lat: Annotated[float, msgspec.Meta(ge=-90, le=90)]
    lon: Annotated[float, msgspec.Meta(ge=-180, le=180)]
    radius_m: Annotated[float, msgspec.Meta(ge=0, le=20_100_000)]
    labels: dict[str, str] = {}


class Region(msgspec.Struct):
    """The servers of one prefix."""

    prefix: str
    servers: Annotated[list[Site], msgspec.Meta(min_length=1)]


class RegionsFile(msgspec.Struct, omit_defaults=True):
    """The content of regions.json."""

    regions: Annotated[list[Region], msgspec.Meta(min_length=1)]
    rtt_ms_per_km: Annotated[float, msgspec.Meta(ge=0)] = 0.0


def describe(prefix: str, servers: Iterable[ServerSpec]) -> Region:
    return Region(
        prefix, [Site(s.id, s.disc.lat, s.disc.lon, s.disc.radius_m, dict(s.labels)) for s in servers if s.disc]
    )


class _Placed:
    """A site with its region, as the grid holds it."""

    def __init__(self, number: int, prefix: str, site: Site) -> None:
        self.number, self.prefix = number, prefix
        self.disc = Disc(site.lat, site.lon, site.radius_m)
        self.spec = ServerSpec(site.id, (), self.disc, labels=tuple(sorted(site.labels.items())))


class Router:
    """Says to which region a user's events go."""

    def __init__(self, regions: list[Region], rtt_ms_per_km: float = 0.0) -> None:
        self._ms_per_km = rtt_ms_per_km
        self.prefixes = [region.prefix for region in regions]
        self.homes = {site.id: region.prefix for region in regions for site in region.servers}
        self._grid: ServerGrid[_Placed] = ServerGrid()
        self._sites: list[_Placed] = []
        for region in regions:
            for site in region.servers:
                self._sites.append(_Placed(len(self._sites), region.prefix, site))
                self._grid.add(self._sites[-1], self._sites[-1].disc)
        self._by_id = {site.spec.id: site for site in self._sites}
        self._turns: dict[Labels, tuple[set[str], Iterator[str]]] = {}  # for users who can go anywhere
        self._points = np.array([point(site.lat, site.lon) for region in regions for site in region.servers])

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        try:
            file = msgspec.json.decode(read_text(Path(path)), type=RegionsFile, strict=False)
        except msgspec.MsgspecError as error:
            raise EdgeallocError(f"{path}: {error}; make it with edgealloc split") from None
        for region in file.regions:
            if problem := prefix_problem(region.prefix):
                raise EdgeallocError(f"{path}: the prefix {region.prefix!r} {problem}")
        return cls(file.regions, file.rtt_ms_per_km)

    def route(self, where: Where, present: str | None, terms: Terms = NO_TERMS) -> str:
        """Return the prefix for a user, who stays in its present region while a server there can serve it."""
        if isinstance(where, tuple):
            sites = list(self._grid.covering(*where))
        elif where == ANYWHERE:
            return self._any_region(present, terms)
        else:
            sites = [self._by_id[name] for name in where if name in self._by_id]
        meeting = [s for s in sites if not ruled_out_by(terms, s.spec, round_trip_ms(where, s.spec, self._ms_per_km))]
        votes = Counter(site.prefix for site in meeting or sites)  # a server may have got its labels since
        if present is not None and (present in votes or not votes):
            return present
        if votes:
            return max(self.prefixes, key=votes.__getitem__)
        if isinstance(where, tuple):
            return self._sites[int(np.argmax(self._points @ point(*where)))].prefix
        return self.prefixes[0]

    def _any_region(self, present: str | None, terms: Terms) -> str:
        """Regions take such users in turn, each in proportion to its servers that have the labels."""
        if terms.labels not in self._turns:
            if len(self._turns) >= _MOST_TURNS:
                self._turns.clear()
            able = [site.prefix for site in self._sites if not ruled_out_by(terms, site.spec, 0.0)] or self.prefixes
            self._turns[terms.labels] = set(able), cycle(Random(0).sample(able, len(able)))
        able_regions, turns = self._turns[terms.labels]
        return present if present in able_regions else next(turns)
