"""Distances and grid cells on the sphere.

A great-circle distance is compared as the straight chord between two points in space, which has no
seam. A grid is rows of latitude, each cut into as many cells as keeps them about square.
"""

import math
from collections.abc import Iterator
from functools import cache

from .model import Disc

EARTH_RADIUS_M = 6_371_008.8
METRES_PER_DEGREE = EARTH_RADIUS_M * math.pi / 180
_MARGIN = 1e-7  # degrees, about a centimetre: rounding never leaves a cell out

Point = tuple[float, float, float]


def point(lat: float, lon: float) -> Point:
    lat, lon = math.radians(lat), math.radians(lon)
    ring = EARTH_RADIUS_M * math.cos(lat)
    return ring * math.cos(lon), ring * math.sin(lon), EARTH_RADIUS_M * math.sin(lat)


def chord(radius_m: float) -> float:
    """Return the straight distance that matches this distance along the surface."""
    return 2 * EARTH_RADIUS_M * math.sin(min(radius_m / EARTH_RADIUS_M, math.pi) / 2)


def distance_m(a: Point, b: Point) -> float:
    return 2 * EARTH_RADIUS_M * math.asin(min(1.0, math.dist(a, b) / (2 * EARTH_RADIUS_M)))


class Cells:
    """The numbering of one grid's cells."""

    def __init__(self, side_m: float) -> None:
        step = self._step = side_m / METRES_PER_DEGREE
        self._columns = cache(lambda row: max(1, int(360 * math.cos(math.radians((row + 0.5) * step - 90)) / step)))

    def at(self, lat: float, lon: float) -> int:
        row = int((lat + 90) / self._step)
        columns = self._columns(row)
        return row << 20 | int((lon + 180) / 360 * columns) % columns

    def under(self, disc: Disc) -> Iterator[int]:
        """Yield every cell that the disc may touch, once."""
        reach = disc.radius_m / METRES_PER_DEGREE + _MARGIN
        if abs(disc.lat) + reach >= 90:
            spread = 180.0
        else:
            ratio = math.sin(math.radians(reach)) / math.cos(math.radians(disc.lat))
            spread = math.degrees(math.asin(min(1.0, ratio))) + _MARGIN
        south, north = max(0.0, disc.lat - reach + 90) / self._step, min(180.0, disc.lat + reach + 90) / self._step
        for row in range(int(south), int(north) + 1):
            columns = self._columns(row)
            first = math.floor((disc.lon - spread + 180) / 360 * columns)
            last = math.floor((disc.lon + spread + 180) / 360 * columns)
            for column in range(first, min(last + 1, first + columns)):  # it may meet itself round the pole
                yield row << 20 | column % columns
