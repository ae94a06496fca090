"""Charts and maps as inline SVG. A chart stretches to any width, while its text keeps its size."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from html import escape
from itertools import pairwise
from typing import NamedTuple

from edgealloc.core.geometry import METRES_PER_DEGREE
from edgealloc.core.model import ServerSpec
from edgealloc_sim.cities import Spot
from edgealloc_sim.offline.account import Sample
from edgealloc_sim.traces.history import History
from edgealloc_sim.traces.survey import duration

_PLOT = 130  # a chart's height in pixels, without its axis
_SIDE, _CELLS = 480, 48  # across a map
_MOST_SERVERS = 3000
_TICKS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10_800, 21_600, 43_200)


class Series(NamedTuple):
    """A line or a band: the mean, between each two samples, of something that they sum up."""

    name: str
    colour: str
    course: Sequence[Sample]
    total: Callable[[Sample], float]
    per: Callable[[Sample], float] = lambda sample: sample.t

    def means(self) -> list[float | None]:
        steps = [(self.total(b) - self.total(a), self.per(b) - self.per(a)) for a, b in pairwise(self.course)]
        return [total / per if per > 1e-9 else None for total, per in steps]


def key(entries: Iterable[tuple[str, str]]) -> str:
    spans = (f'<span><b style="color: {colour}">●</b> {escape(name)}</span> ' for name, colour in entries)
    return f'<p class="key">{"".join(spans)}</p>'


def _round_step(span: float, steps: int) -> float:
    power = 10 ** math.floor(math.log10(span / steps))
    return float(power * next(step for step in (1, 2, 2.5, 5, 10) if step * power * steps >= span * (1 - 1e-6)))


class Timeline:
    """The axis that a page's charts share: a trace's own time, or a history's local time with its gaps."""

    def __init__(self, course: Sequence[Sample], history: History | None) -> None:
        self._history, self._wall = history, history.wall if history else float
        self._start = self._wall(course[0].t)
        self._span = max(self._wall(course[-1].t) - self._start, 1e-6)

    def _x(self, wall: float) -> str:
        return f"{100 * (wall - self._start) / self._span:.2f}"

    def _ticks(self) -> Iterable[tuple[float, str]]:
        step = next((s for s in _TICKS_S if 5 * s >= self._span), 86_400 * math.ceil(self._span / 86_400 / 5))
        unit, size = next(pair for pair in (("d", 86_400), ("h", 3600), ("min", 60), ("s", 1)) if step >= pair[1])
        form = "%d %b" if unit == "d" else "%H:%M:%S" if unit == "s" else "%a %H:%M" if self._span > 90_000 else "%H:%M"
        offset = datetime.fromtimestamp(self._start).astimezone().utcoffset() if self._history else None
        first = 0 if offset is None else -(self._start + offset.total_seconds()) % step
        for after in (first + n * step for n in range(int((self._span - first) // step) + 1)):
            local = self._history and datetime.fromtimestamp(round(self._start + after)).astimezone()
            yield self._start + after, local.strftime(form) if local else f"{after / size:g} {unit}"

    def chart(self, title: str, series: Sequence[Series], *, stacked: bool = False) -> str:
        values = [each.means() for each in series]
        for index in range(1, len(values)) if stacked else ():
            values[index] = [(a or 0) + (b or 0) for a, b in zip(values[index - 1], values[index], strict=True)]
        highest = max((value or 0 for line in values for value in line), default=0) or 1
        step = _round_step(highest, 4)
        top = step * math.ceil(highest / step - 1e-6)
        axes, paths = [], []
        for value in (n * step for n in range(round(top / step) + 1)):
            y = f"{_PLOT * (1 - value / top):.1f}"
            label = f"{value / 1e6:g}M" if top >= 1e6 else f"{value / 1e3:g}k" if top >= 1e4 else f"{value:,g}"
            axes.append(f'<line x2="100%" y1="{y}" y2="{y}"/><text x="-6" y="{y}" dy="4" class="y">{label}</text>')
        axes += [f'<text x="{self._x(t)}%" y="{_PLOT + 18}">{label}</text>' for t, label in self._ticks()]
        for index, (each, line) in enumerate(zip(series, values, strict=True)):
            path, pen = "", "M0 1L" if stacked else "M"
            for (a, b), mean in zip(pairwise(each.course), line, strict=True):
                if mean is not None:
                    path += f"{pen}{self._x(self._wall(a.t))} {1 - mean / top:.3f}H{self._x(self._wall(b.t))}"
                pen = "M" if mean is None and not stacked else "L"
            # Each line is thinner than the one before, so that policies that agree can all be seen.
            stroke = f'fill="none" stroke="{each.colour}" stroke-width="{1.4 + 0.6 * (len(series) - 1 - index):.1f}"'
            paths.append(f'<path d="{path}V1Z" fill="{each.colour}"/>' if stacked else f'<path d="{path}" {stroke}/>')
        gaps = [
            f'<path class="gap" d="M{self._x(gap.start)} 0V1H{self._x(gap.end)}V0Z"/>'
            for gap in (self._history.gaps if self._history else ())
        ]
        return (
            f"<h3>{escape(title)}</h3>{key((s.name, s.colour) for s in series if s.name)}"
            f'<div class="chart"><svg height="{_PLOT + 22}" role="img" aria-label="{escape(title)}">{"".join(axes)}'
            f'<svg height="{_PLOT}" viewBox="0 0 100 1" preserveAspectRatio="none">'
            f"{''.join(paths[:: -1 if stacked else 1] + gaps)}</svg></svg></div>"
        )


class _Projection:
    """Turns positions into the pixels of a square map."""

    def __init__(self, servers: Sequence[ServerSpec], places: Iterable[Spot]) -> None:
        discs = [(d.lat, d.lon, d.radius_m) for server in servers if (d := server.disc)] + [
            (*place, 0) for place in places
        ]
        self._lat: float = discs[0][0] if discs else 0
        self._lon: float = discs[0][1] if discs else 0
        corners = [
            (x + side * r, y + side * r)
            for lat, lon, r in discs
            for x, y in [self._metres((lat, lon))]
            for side in (-1, 1)
        ] or [(0, 0)]
        xs, ys = zip(*corners, strict=True)
        self._centre = (min(xs) + max(xs)) / 2, (min(ys) + max(ys)) / 2
        self.scale = 0.92 * _SIDE / max(max(xs) - min(xs), max(ys) - min(ys), 200)  # pixels a metre

    def _metres(self, spot: Spot) -> tuple[float, float]:
        east = ((spot[1] - self._lon + 180) % 360 - 180) * math.cos(math.radians(self._lat))
        return east * METRES_PER_DEGREE, (self._lat - spot[0]) * METRES_PER_DEGREE

    def pixels(self, spot: Spot) -> tuple[float, float]:
        x, y = self._metres(spot)
        return _SIDE / 2 + (x - self._centre[0]) * self.scale, _SIDE / 2 + (y - self._centre[1]) * self.scale


def waits_map(
    servers: Sequence[ServerSpec], turned_away: Mapping[tuple[str, Spot], float], colours: Mapping[str, str]
) -> str:
    projection = _Projection(servers, (place for _, place in turned_away))
    rings, marks, side, cells = [], [], _SIDE / _CELLS, dict[tuple[str, int, int], float]()
    for server in servers[:: math.ceil(len(servers) / _MOST_SERVERS) or 1]:
        if disc := server.disc:
            x, y = projection.pixels((disc.lat, disc.lon))
            rings.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{disc.radius_m * projection.scale:.1f}"/>')
            marks.append(
                f'<rect x="{x - 2.5:.1f}" y="{y - 2.5:.1f}" width="5" height="5">'
                f"<title>{escape(server.id)}</title></rect>"
            )
    for (reason, place), seconds in turned_away.items():
        column, row = (round(pixels / side) for pixels in projection.pixels(place))
        cells[reason, column, row] = cells.get((reason, column, row), 0) + seconds
    most = max(cells.values())
    dots = [
        f'<circle cx="{x * side:.0f}" cy="{y * side:.0f}" r="{2 + side * math.sqrt(seconds / most):.1f}" '
        f'fill="{colours[reason]}"><title>{duration(seconds)}</title></circle>'
        for (reason, x, y), seconds in sorted(cells.items(), key=lambda cell: -cell[1])
    ]
    return (
        f'<svg class="map" viewBox="0 0 {_SIDE} {_SIDE}" role="img" aria-label="A map">'
        f'<g fill="#5a78a00c" stroke="#5a78a050">{"".join(rings)}</g><g opacity="0.7">{"".join(dots)}</g>'
        f'<g fill="#39434f">{"".join(marks)}</g></svg><p>The map is {_SIDE / projection.scale / 1000:,.1f} km across. '
        "A dot's area is the time that users waited there. Squares are servers, in their coverage.</p>"
    )
