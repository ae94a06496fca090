"""One page that needs nothing else: no script, no font, no request. Users' text enters only through `escape`."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from itertools import cycle

from edgealloc_sim.offline.account import Sample
from edgealloc_sim.traces.history import History
from edgealloc_sim.traces.history_files import moment
from edgealloc_sim.traces.survey import duration

from .charts import Series, Timeline, key, waits_map
from .simulation import Outcome
from .wording import REASONS, RECORDED, WHAT_POLICIES_DO, Step, finding, pick, rows_in_words

_INK = "#39434f"
_POLICY_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#7b3fbf", _INK, "#e69f00", "#56b4e9", "#cc79a7")
_REASON_COLOURS = dict(zip(REASONS, ("#d61f26", "#6b1410", "#e69f00", "#be3caa", "#0072b2"), strict=True))
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2530; max-width: 860px; margin: 24px auto; padding: 0 16px;
  overflow-wrap: anywhere }
h1 { font-size: 22px } h2 { font-size: 18px; margin: 28px 0 8px } h3 { font-size: 15px; margin: 16px 0 0 }
.finding { font-size: 18px } ol, ul { padding-left: 22px } li { margin: 6px 0 }
summary { margin-top: 16px; font-weight: bold }
code { display: block; margin-top: 4px; padding: 6px 8px; background: #f1f3f6; font-size: 13px }
table { border-collapse: collapse } tr { border-bottom: 1px solid #e3e7ec }
th, td { padding: 3px 0 3px 22px; text-align: right }
tbody th { text-align: left; padding-left: 0; font-weight: normal }
@media (max-width: 640px) {
  table { width: 100% } tr { display: flex; flex-wrap: wrap } tr > * { flex: auto; padding-left: 4px; font-size: 14px }
  .wide tr > * { flex: 1; font-size: 13px }
  .wide tr > :first-child { flex-basis: 100%; color: #5b6675 }
}
.key { margin: 2px 0; font-size: 14px } .key span { margin-right: 12px; display: inline-block }
.chart { padding: 10px 14px 0 40px } svg { width: 100%; display: block } .chart svg { overflow: visible }
.chart text { font-size: 12px; fill: #5b6675; text-anchor: middle } .chart .y { text-anchor: end }
.chart line { stroke: #e3e7ec } .chart path { vector-effect: non-scaling-stroke } .gap { fill: #ddd; stroke: #999 }
.map { max-width: 560px; background: #f7f8fa; outline: 1px solid #d5dae1 }
"""


def report(
    title: str, results: Mapping[str, Outcome], steps: Sequence[Step], facts: Iterable[str], history: History | None
) -> str:
    """`steps` say what to do, and `facts` what was played."""
    picked, (header, *rows) = pick(results), rows_in_words(results)
    under = f", under {escape(picked)}" if len(results) > 1 else ""
    todo = "".join(f"<li>{escape(text)}{command and _tags('code', [command])}</li>" for text, command in steps)
    body = "".join(f"<tr>{_tags('th', row[:1])}{_tags('td', row[1:])}</tr>" for row in rows)
    known = [f"{name} {WHAT_POLICIES_DO[name]}." for name in results if name in WHAT_POLICIES_DO]
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<link rel="icon" href="data:,"><title>edgealloc: {escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}: {"what happened" if picked == RECORDED else "a simulation"}</h1>
<p class="finding">{escape(" ".join(finding(results)))}</p>
{todo and f"<h2>What to do</h2><ol>{todo}</ol>"}
<h2>Over time{under}</h2>{_tags("p", facts)}{_charts(results, results[picked], history)}
<h2>Who waited{under}</h2>{_waits(results[picked])}
{_server_changes(history)}
<h2>All figures</h2><ul>{_tags("li", known)}</ul>
<table class="{"wide" * (len(results) > 1)}"><thead><tr>{_tags("th", header)}</tr></thead><tbody>{body}</tbody></table>
<p>A stay is a user's time from coming to leaving. A user without a server waits in the cloud, your central fallback.
QoE is quality of experience, as the settings state it for each level, and 0 in the cloud. A change is a new server or
level. Cost is each server's <i>cost_per_hour</i>, or else 1, for the hours in which it was on.
{"The upper bound is a QoE that no policy could exceed on these servers." * (picked != RECORDED)}</p>
</body></html>
"""


def _tags(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _part(sums: str, name: str) -> Callable[[Sample], float]:
    return lambda sample: float(getattr(sample, sums).get(name, 0))


def _charts(results: Mapping[str, Outcome], picked: Outcome, history: History | None) -> str:
    course, levels, cloud = picked.course, [*picked.figures["level_shares"]], picked.figures["cloud_shares"]
    if len(course) < 2:
        return ""
    chart = Timeline(course, history).chart

    def line(title: str, total: Callable[[Sample], float]) -> str:
        return chart(title, [Series("", _INK, course, total)])

    def for_each_policy(title: str, total: Callable[[Sample], float]) -> str:
        colours = cycle(_POLICY_COLOURS if len(results) > 1 else [_INK])
        names = [(name * (len(results) > 1), result.course) for name, result in results.items()]
        return chart(title, [Series(name, next(colours), own, total, lambda s: s.present_s) for name, own in names])

    at_levels = [
        Series(name, f"hsl(205 65% {28 + 52 * rank / max(len(levels) - 1, 1):.0f}%)", course, _part("level_s", name))
        for rank, name in enumerate(reversed(levels))
    ]
    waiting = [Series(REASONS[r][0], _REASON_COLOURS[r], course, _part("cloud_s", r)) for r in cloud if cloud[r]]
    return "".join(
        [
            key([("a gap in the record", "#bbb")]) if history and history.gaps else "",
            line("Users", lambda sample: sample.present_s),
            chart("Users served, by level", at_levels, stacked=True),
            chart("Users waiting, by cause", waiting, stacked=True) if waiting else "",
            line("Servers on", lambda sample: sample.servers_s),
            line("Cost an hour", lambda sample: 3600 * sample.cost),
            "<h2>The policies side by side</h2>" * (len(results) > 1),
            for_each_policy("Served (%)", lambda sample: 100 * sample.served_s),
            for_each_policy("Mean QoE", lambda sample: sample.qoe_s),
        ]
    )


def _server_changes(history: History | None) -> str:
    if not (history and history.server_changes):
        return ""
    said = [f"{moment(at)}: {server} {status}" for at, server, status in history.server_changes]
    title = f"Drains, outages, starts and stops: the last {len(said)}"
    return f"<details><summary>{title}</summary><ul>{_tags('li', said)}</ul></details>"


def _waits(result: Outcome) -> str:
    cloud = dict((+Counter(result.course[-1].cloud_s)).most_common())
    said = [f"Users waited {duration(seconds)} in all because {REASONS[why][1]}." for why, seconds in cloud.items()]
    if wanted := sorted(result.wanted.items(), key=lambda pair: -pair[1])[:5]:
        said.append(f"Most waited for: {', '.join(f'{name} ({duration(seconds)})' for name, seconds in wanted)}.")
    if not result.turned_away:  # a map would be blank
        return _tags("p", said or ["Nobody waited for a server."])
    shown = key((REASONS[reason][0], _REASON_COLOURS[reason]) for reason in cloud)
    return _tags("p", said) + shown + waits_map(result.servers, result.turned_away, _REASON_COLOURS)
