"""One page that needs nothing else: no script, no font, no request. Users' text enters only through `escape`."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from itertools import cycle, pairwise

from edgealloc.core.geometry import METRES_PER_DEGREE
from edgealloc.core.model import ServerSpec
from edgealloc_sim.cities import Spot
from edgealloc_sim.traces.survey import duration

from .simulation import Sample, Simulation
from .wording import headline, in_words

_COLOURS = {"qoeua": "#d55e00", "max-qoe": "#0072b2", "max-served": "#009e73", "steady": "#7b3fbf"}
_OTHER_COLOURS = ("#1c2530", "#e69f00", "#56b4e9", "#cc79a7", "#8c564b", "#999933", "#888888")
_REASONS = {
    "no_capacity": ("#d61f26", "lack of capacity"),
    "no_coverage": ("#e69f00", "lack of coverage"),
    "no_match": ("#be3caa", "their terms"),
    "room_full": ("#8c1d18", "a full room"),
    "room_elsewhere": ("#0072b2", "a room that is elsewhere"),
}
_WIDTH, _HEIGHT, _LEFT, _SIDE = 1000, 170, 52, 480
_MOST_SERVERS = 3000
_CELLS = 48  # across a map
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2530; max-width: 1040px; margin: 24px auto; padding: 0 16px }
h1, td, li { overflow-wrap: anywhere } h1 { font-size: 22px } h2 { font-size: 18px; margin-top: 28px }
h3 { font-size: 15px; margin: 12px 0 2px }
table { border-collapse: collapse }
th, td { padding: 3px 0 3px 22px; text-align: right; border-bottom: 1px solid #e3e7ec }
tr > :first-child { text-align: left; padding-left: 0 } svg { width: 100%; height: auto; display: block }
svg text { font-size: 12px; fill: #5b6675 } .key span { margin-right: 16px; white-space: nowrap }
.maps { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr)); gap: 8px 24px }
.maps svg { background: #f7f8fa; border: 1px solid #d5dae1 }
.maps p { font-size: 13px; margin: 4px 0; overflow-wrap: anywhere }
"""
Measure = Callable[[Sample, Sample], float | None]


def report(title: str, servers: Sequence[ServerSpec], results: Mapping[str, Simulation]) -> str:
    first = next(iter(results.values()))
    words = {policy: in_words(result.figures) for policy, result in results.items()}
    rows = [
        ["", *results],
        *([name, *(each.get(name, "") for each in words.values())] for name in next(iter(words.values()))),
    ]
    table = "".join(
        f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row)}</tr>"
        for n, row in enumerate(rows)
        for tag in ["td" if n else "th"]
    )
    others = cycle(_OTHER_COLOURS)
    colours = {policy: _COLOURS.get(policy) or next(others) for policy in results}
    courses = {colours[policy]: result.course for policy, result in results.items()}
    projection = _Projection(
        servers, (place for result in results.values() for _, place in result.turned_away if place)
    )
    most = max(max(projection.cells(result).values(), default=0) for result in results.values())
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<link rel="icon" href="data:,"><title>edgealloc: {escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)} on {len(servers):,} servers</h1><p>{escape(headline(first.figures))}</p>
<h2>The policies</h2><table>{table}</table>
<p>QoE is quality of experience, as the settings state it for each level, and 0 in the cloud. No policy can exceed the
upper bound: it is the best that could be had if changes were free and a user could be divided.</p>
<h2>Over time</h2>{_key((colours[policy], policy) for policy in results)}
{_chart("Users present, on average", {"#39434f": first.course}, lambda a, b: (b.present_s - a.present_s) / (b.t - a.t))}
{_chart("Served (%)", courses, lambda a, b: _mean(a, b, 100 * (b.served_s - a.served_s)), 100)}
{_chart("Mean QoE", courses, lambda a, b: _mean(a, b, b.qoe_s - a.qoe_s))}
<h2>Where users were turned away</h2>{_key(_REASONS[reason] for reason in first.figures["cloud_shares"])}
<p>A dot's area is the time that users spent in the cloud there. Squares are servers, in their coverage.</p>
<div class="maps">{"".join(_map(policy, result, servers, projection, most) for policy, result in results.items())}</div>
</body></html>
"""


def _mean(a: Sample, b: Sample, total: float) -> float | None:
    return total / (b.present_s - a.present_s) if b.present_s - a.present_s > 1e-9 else None


def _key(entries: Iterable[tuple[str, str]]) -> str:
    spans = (f'<span><b style="color: {colour}">●</b> {escape(name)}</span> ' for colour, name in entries)
    return f'<p class="key">{"".join(spans)}</p>'


def _round_step(span: float, steps: int) -> float:
    power = 10 ** math.floor(math.log10(span / steps))
    return float(power * next(step for step in (1, 2, 5, 10) if step * power * steps >= span))


def _chart(title: str, courses: Mapping[str, Sequence[Sample]], measure: Measure, top: float | None = None) -> str:
    lines = {
        colour: [(a.t, b.t, measure(a, b)) for a, b in pairwise(course) if b.t > a.t]
        for colour, course in courses.items()
    }
    course = next(iter(courses.values()))
    start, span = course[0].t, max(course[-1].t - course[0].t, 1e-6)
    highest = top or max((value or 0 for line in lines.values() for *_, value in line), default=0) or 1
    step = 25.0 if top else _round_step(highest, 4)
    highest = step * math.ceil(highest / step - 1e-9)
    unit, size = next(
        (unit, size)
        for unit, size in (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1))
        if span >= 3 * size or size == 1
    )

    def x(t: float) -> float:
        return _LEFT + (t - start) / span * (_WIDTH - _LEFT - 30)

    def y(value: float) -> float:
        return _HEIGHT - 22 - value / highest * (_HEIGHT - 32)

    parts = []
    for value in (n * step for n in range(round(highest / step) + 1)):
        parts.append(f'<path d="M{_LEFT} {y(value):.1f}H{_WIDTH - 30}" stroke="#e3e7ec"/>')
        parts.append(f'<text x="{_LEFT - 6}" y="{y(value) + 4:.1f}" text-anchor="end">{value:,g}</text>')
    every = _round_step(span / size, 10)
    for tick in (n * every for n in range(int(span / size / every + 1e-9) + 1)):
        parts.append(
            f'<text x="{x(start + tick * size):.1f}" y="{_HEIGHT - 5}" text-anchor="middle">{tick:g} {unit}</text>'
        )
    for index, (colour, line) in enumerate(lines.items()):
        path, pen = [], "M"
        for begin, end, mean in line:
            if mean is not None:
                path.append(f"{pen}{x(begin):.1f} {y(mean):.1f}H{x(end):.1f}")
            pen = "M" if mean is None else "L"
        # Each is thinner than the one before, so that policies that agree can all be seen.
        width = 1.2 + 0.6 * (len(lines) - 1 - index)
        parts.append(f'<path d="{"".join(path)}" fill="none" stroke="{colour}" stroke-width="{width:.1f}"/>')
    return (
        f'<h3>{title}</h3><svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{title}">{"".join(parts)}</svg>'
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

    def cells(self, result: Simulation) -> dict[tuple[str, int, int], float]:
        cells: dict[tuple[str, int, int], float] = {}
        for (reason, place), seconds in result.turned_away.items():
            if place and seconds:
                x, y = (round(pixels * _CELLS / _SIDE) for pixels in self.pixels(place))
                cells[reason, x, y] = cells.get((reason, x, y), 0) + seconds
        return cells


def _map(policy: str, result: Simulation, servers: Sequence[ServerSpec], projection: _Projection, most: float) -> str:
    rings, marks, side = [], [], _SIDE / _CELLS
    for server in servers[:: math.ceil(len(servers) / _MOST_SERVERS) or 1]:
        if disc := server.disc:
            x, y = projection.pixels((disc.lat, disc.lon))
            rings.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{disc.radius_m * projection.scale:.1f}"/>')
            marks.append(
                f'<rect x="{x - 2.5:.1f}" y="{y - 2.5:.1f}" width="5" height="5">'
                f"<title>{escape(server.id)}</title></rect>"
            )
    dots = [
        f'<circle cx="{x * side:.0f}" cy="{y * side:.0f}" r="{1 + side * math.sqrt(seconds / most):.1f}" '
        f'fill="{_REASONS[reason][0]}"><title>{duration(seconds)} for {_REASONS[reason][1]}</title></circle>'
        for (reason, x, y), seconds in sorted(projection.cells(result).items(), key=lambda cell: -cell[1])
    ]
    metres = _round_step(_SIDE / projection.scale, 8)
    bar = f'<path d="M12 {_SIDE - 10}h{metres * projection.scale:.0f}" stroke="#1c2530" stroke-width="2"/>'
    bar += f'<text x="12" y="{_SIDE - 16}">{f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"}</text>'
    wanted = sorted(((seconds, name) for name, seconds in result.wanted.items() if seconds), reverse=True)[:5]
    caption = "Most waited for: " + ", ".join(f"{name} ({duration(seconds)})" for seconds, name in wanted)
    return (
        f'<div><h3>{escape(policy)}</h3><svg viewBox="0 0 {_SIDE} {_SIDE}" role="img" aria-label="A map">'
        f'<g fill="#5a78a00c" stroke="#5a78a050">{"".join(rings)}</g><g opacity="0.7">{"".join(dots)}</g>'
        f'<g fill="#39434f">{"".join(marks)}</g>{bar}</svg>'
        f"<p>{escape(caption) if wanted else 'Nobody waited for a server.'}</p></div>"
    )
