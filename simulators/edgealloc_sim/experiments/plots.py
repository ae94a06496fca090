"""The experiments' plots. Without matplotlib there are none, and a note says so."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from edgealloc_sim.progress import note

from .runner import Result

_STYLES = {
    "optimal": ("#000000", "o"),
    "qoeua": ("#d55e00", "s"),
    "max-qoe": ("#0072b2", "^"),
    "max-served": ("#009e73", "v"),
    "steady": ("#7b3fbf", "*"),
    "icsoc19": ("#cc79a7", "D"),
    "icsoc18": ("#e69f00", "P"),
    "tpds20": ("#56b4e9", "X"),
    "random": ("#888888", "."),
}


@contextlib.contextmanager
def _panels(path: Path, title: str, rows: int, columns: int, size: tuple[float, float]) -> Iterator[list[Any]]:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        note(f"{path} is not drawn, since matplotlib is missing: pip install '.[plot]'")
        yield []
        return
    figure = Figure(figsize=size, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    yield panels
    for panel in panels:
        panel.grid(alpha=0.25)
        panel.set_visible(panel.has_data())
    figure.suptitle(title, parse_math=False)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=8, frameon=False)
    figure.savefig(path, dpi=90)


def _style(approach: str) -> dict[str, Any]:
    colour, marker = _STYLES[approach]
    # The optimum is wide and pale, since max-qoe lies on top of it.
    wide = {"linewidth": 5, "alpha": 0.3} if approach == "optimal" else {"linewidth": 1.3}
    return {"color": colour, "marker": marker, "markersize": 4, "label": approach, **wide}


def paper_set(path: Path, title: str, axis: str, label: str, rows: Sequence[Result], levels: Sequence[str]) -> None:
    measures = {"total_qoe": "Total QoE", "served_share": "Users served (%)", "cpu_ms": "CPU time (ms)"}
    measures |= {f"share_{name}": f"Users at {name} (%)" for name in levels}
    lines = math.ceil(len(measures) / 3)
    with _panels(path, f"{title} (bands: 95% confidence intervals)", lines, 3, (13, 3.8 * lines)) as panels:
        for panel, (measure, name) in zip(panels, measures.items(), strict=False):
            factor = 100 if "share" in measure else 1
            for approach in dict.fromkeys(row["approach"] for row in rows):
                own = [row for row in rows if row["approach"] == approach]
                xs, style = [row[axis] for row in own], _style(approach)
                panel.plot(xs, [factor * row[measure] for row in own], **style)
                low, high = ([factor * max(0, r[measure] + s * r[f"{measure}_ci95"]) for r in own] for s in (-1, 1))
                if own[0]["draws"] > 1:
                    panel.fill_between(xs, low, high, color=style["color"], alpha=0.15, linewidth=0)
            panel.set(xlabel=label, ylabel=name, yscale="log" if measure == "cpu_ms" else "linear")


def online(path: Path, title: str, rows: Sequence[Result]) -> None:
    measures = {
        "total_qoe": "Total QoE",
        "of_optimum": "QoE / optimum",
        "served_share": "Share of users served",
        "moves_per_event": "Other users moved per event",
    }
    with _panels(path, title, 2, 2, (13, 7.5)) as panels:
        for panel, (measure, name) in zip(panels, measures.items(), strict=False):
            for policy in dict.fromkeys(row["policy"] for row in rows):
                own = [row for row in rows if row["policy"] == policy and row[measure] is not None]
                panel.plot([row["t"] for row in own], [row[measure] for row in own], **_style(policy) | {"marker": ""})
            panel.set(xlabel="Time (s)", ylabel=name)


def levels(
    path: Path, title: str, stays: Mapping[str, Mapping[str, Sequence[tuple[float, int]]]], names: Sequence[str]
) -> None:
    """`stays` has, for each user and policy, the times at which its assignment changed, and the level from then."""
    with _panels(path, title, len(stays), 1, (11, 1 + 1.5 * len(stays))) as panels:
        for panel, (user, policies) in zip(panels, stays.items(), strict=False):
            for offset, (policy, steps) in zip((-0.06, 0.06), policies.items(), strict=True):
                times, heights = [t for t, _ in steps], [level + offset for _, level in steps]
                panel.step(
                    times, heights, where="post", **_style(policy) | {"markersize": 3, "markevery": slice(1, -1)}
                )
            panel.set_yticks(range(-1, len(names)), ["cloud", *names], parse_math=False)
            panel.set_ylim(-1.4, len(names) - 0.6)
            panel.set_title(user, loc="left", fontsize=10, parse_math=False)
        for panel in panels[-1:]:
            panel.set_xlabel("Time (s); a mark is a change of level or server")
