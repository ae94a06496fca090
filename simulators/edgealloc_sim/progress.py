"""Tables; and a progress bar on standard error, or a line now and then where that is no terminal."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from edgealloc.cli.common import console, table

_console = Console(stderr=True, markup=False, highlight=False)
_LINE_EVERY_S = 15


def note(text: str) -> None:
    _console.print(text, soft_wrap=True)


def print_table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    shown = table(*header)
    for row in rows:
        shown.add_row(*map(str, row))
    console.print(shown)


@contextlib.contextmanager
def progress_bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes how much is done."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=_console, transient=True, disable=not _console.is_terminal) as bar:
        task, last = bar.add_task(label, total=total), time.monotonic()

        def show(done: int) -> None:
            nonlocal last
            bar.update(task, completed=done)
            if bar.disable and time.monotonic() - last > _LINE_EVERY_S:
                last = time.monotonic()
                note(f"{label}: {done}/{total}")

        yield show


@contextlib.contextmanager
def ticker(label: str, unit: str, *, plain: bool = False) -> Iterator[Callable[[int], None]]:
    """Like `progress_bar`, for work of unknown length. The function is cheap enough to call for every item.

    `plain` is for work in several processes, which cannot share one line.
    """
    last = time.monotonic()
    with _console.status(label) if _console.is_terminal and not plain else contextlib.nullcontext() as status:

        def show(done: int) -> None:
            nonlocal last
            if not done % 10_000:
                if status is not None:
                    status.update(f"{label}: {done:,} {unit}")
                elif time.monotonic() - last > _LINE_EVERY_S / 3:
                    last = time.monotonic()
                    note(f"{label}: {done:,} {unit}")

        yield show
