"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from edgealloc.system.errors import EdgeallocError

Eua = Annotated[Path | None, typer.Option(metavar="DIR", help="The EUA dataset (default: a synthetic city).")]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same result.")]
TraceServers = Annotated[Path | None, typer.Option(metavar="CSV", help="Default: the file beside the trace.")]
Capacity = Annotated[
    float | None, typer.Option(metavar="N", min=0, max=1e9, help="For a list of sites without capacities.")
]


def check_output(flag: str, out: Path | None, *inputs: Path | None) -> None:
    """Refuse an output that would overwrite an input, and make its folder, before any long work."""
    if out is not None:
        if any(path and path.resolve() == out.resolve() for path in inputs):
            raise EdgeallocError(f"{flag} {out} would overwrite an input; choose another name")
        if out.is_dir():
            raise EdgeallocError(f"{flag} {out} is a folder; give the name of a file")
        out.parent.mkdir(parents=True, exist_ok=True)
