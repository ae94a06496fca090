"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Eua = Annotated[Path | None, typer.Option(metavar="DIR", help="The EUA dataset (default: a synthetic city).")]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same result.")]
