"""regions.json, and the rule that says which region a user belongs to."""

from collections import Counter
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Annotated, Self

import msgspec
import numpy as np

from edgealloc.core.coverage import ServerGrid
from edgealloc.core.entities import Where
from edgealloc.core.geometry import point
from edgealloc.core.model import Disc, ServerSpec
from edgealloc.files.text import read_text
from edgealloc.protocol.topics import prefix_problem
from edgealloc.system.errors import EdgeallocError


class Site(msgspec.Struct):
    id: str
    lat: Annotated[float, msgspec.Meta(ge=-90, le=90)]
    lon: Annotated[float, msgspec.Meta(ge=-180, le=180)]
    radius_m: Annotated[float, msgspec.Meta(ge=0, le=20_100_000)]


class Region(msgspec.Struct):
    prefix: str
    servers: Annotated[list[Site], msgspec.Meta(min_length=1)]


class RegionsFile(msgspec.Struct):
    regions: Annotated[list[Region], msgspec.Meta(min_length=1)]


def describe(prefix: str, servers: Iterable[ServerSpec]) -> Region:
    return Region(prefix, [Site(s.id, s.disc.lat, s.disc.lon, s.disc.radius_m) for s in servers if s.disc])


class _Placed:
    def __init__(self, number: int, prefix: str) -> None:
        self.number, self.prefix = number, prefix


class Router:
    def __init__(self, regions: list[Region]) -> None:
        self.prefixes = [region.prefix for region in regions]
        self.homes = {site.id: region.prefix for region in regions for site in region.servers}
        self._grid: ServerGrid[_Placed] = ServerGrid()
        self._sites: list[_Placed] = []
        for region in regions:
            for site in region.servers:
                self._sites.append(_Placed(len(self._sites), region.prefix))
                self._grid.add(self._sites[-1], Disc(site.lat, site.lon, site.radius_m))
        self._points = np.array([point(site.lat, site.lon) for region in regions for site in region.servers])

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        try:
            regions = msgspec.json.decode(read_text(Path(path)), type=RegionsFile, strict=False).regions
        except msgspec.MsgspecError as error:
            raise EdgeallocError(f"{path}: {error}; make it with edgealloc split") from None
        for region in regions:
            if problem := prefix_problem(region.prefix):
                raise EdgeallocError(f"{path}: the prefix {region.prefix!r} {problem}")
        return cls(regions)

    def route(self, where: Where, present: str | None) -> str:
        """Return the prefix for a user, who stays in its present region while a server there covers it."""
        if isinstance(where, tuple):
            votes = Counter(site.prefix for site in self._grid.covering(*where))
        else:
            votes = Counter(self.homes[name] for name in where if name in self.homes)
        if present is not None and (present in votes or not votes):
            return present
        if votes:
            return max(self.prefixes, key=votes.__getitem__)
        if isinstance(where, tuple):
            return self._sites[int(np.argmax(self._points @ point(*where)))].prefix
        return self.prefixes[0]
