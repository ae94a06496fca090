"""The README's chart."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

_PANELS = {
    "delivered QoE": ("Quality delivered in time, of 0.97 at best", "{:.2f}"),
    "changes of level a stay": ("Changes of quality in a stay", "{:.1f}"),
}


def draw(rows: Mapping[str, Mapping[str, float]], cases: Sequence[str], colours: Mapping[str, str], path: Path) -> None:
    """Draw a bar for each case and each of the sheet's columns that has a colour."""
    figure = Figure(figsize=(10, 1.4 + 0.68 * len(cases)), layout="constrained")
    panels, height = figure.subplots(1, len(_PANELS), sharey=True), 0.84 / len(colours)
    for panel, (measure, (title, form)) in zip(panels, _PANELS.items(), strict=True):
        for number, (column, colour) in enumerate(colours.items()):
            places = [row + (number - (len(colours) - 1) / 2) * height for row in range(len(cases))]
            label = "nginx with edgealloc" if column.startswith("edgealloc") else f"nginx {column}"
            values = [rows[f"{case}: {measure}"][column] for case in cases]
            panel.bar_label(panel.barh(places, values, height, color=colour, label=label), fmt=form, size=8, padding=2)
        panel.set(title=title, xticks=[], yticks=range(len(cases)), yticklabels=cases)
        panel.margins(x=0.08, y=0.01)
        panel.spines[["top", "right", "bottom"]].set_visible(False)
        panel.title.set_size(11)
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)
