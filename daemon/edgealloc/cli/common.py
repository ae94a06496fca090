"""What both programs' commands share: options, the console, and how an error ends them."""

import io
import os
import sys
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Annotated

import structlog
import typer
from rich.console import Console
from rich.table import Table

from edgealloc.core.model import MAX_AMOUNT
from edgealloc.protocol.fields import FieldError, number
from edgealloc.settings.schema import HTTP_ADDRESS, Settings
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.net import Address, is_loopback, parse_address
from edgealloc.system.runtime import configure_logs

Config = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="Settings file (TOML).")]
BrokerUrl = Annotated[
    str | None, typer.Option("--broker", metavar="URL", help="mqtt[s]://[USER@]HOST[:PORT][,...], or ws[s]://...")
]
Prefix = Annotated[str | None, typer.Option("--prefix", metavar="P", help="Topic prefix (default: edgealloc).")]
Http = Annotated[str | None, typer.Option(metavar="HOST:PORT", help=f"The daemon's HTTP (default: {HTTP_ADDRESS}).")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]

_USUAL_FILE = "edgealloc.toml"
# Ids are users' text, so nothing in them may be taken for markup.
console = Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 160)


def _version(wanted: bool) -> None:
    if wanted:
        console.print(metadata.version("edgealloc"))
        raise typer.Exit


def _options(
    _: Annotated[bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")] = False,
) -> None:
    pass


def make_app(purpose: str) -> typer.Typer:
    app = typer.Typer(
        help=purpose, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_options)
    return app


def seconds(text: str, least: float = 0) -> object:
    return typer.Option(metavar="SECONDS", min=least, max=86_400, help=text)


def address_to_serve(flag: str | None, settings: Settings) -> Address | None:
    address = parse_address(flag, "--serve") if flag else None
    if address and not is_loopback(address.host) and settings.http_token is None:
        raise EdgeallocError(f"--serve: {address} is beyond loopback; set EDGEALLOC_HTTP_TOKEN or http_token_file")
    return address


def named_values(flag: str, pairs: Iterable[str]) -> dict[str, str]:
    named: dict[str, str] = {}
    for pair in pairs:
        name, equals, value = map(str.strip, pair.partition("="))
        if not (name and equals) or name in named:
            raise EdgeallocError(f"{flag}: write {pair!r} as NAME=VALUE, with a name of its own")
        named[name] = value
    return named


def named_numbers(flag: str, pairs: Iterable[str]) -> dict[str, float]:
    try:
        return {name: number(text, name, 0, MAX_AMOUNT) for name, text in named_values(flag, pairs).items()}
    except FieldError as error:
        raise EdgeallocError(f"{flag}: {error}") from None


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def table(*headers: str) -> Table:
    result = Table(box=None, pad_edge=False, show_header=any(headers))
    for header in headers:
        result.add_column(header, overflow="fold")
    return result


def facts(rows: dict[str, object]) -> Table:
    result = table("", "")
    for name, value in rows.items():
        result.add_row(name, str(value))
    return result


def _unread_settings() -> str | None:
    given = os.environ.get("EDGEALLOC_CONFIG") or any(word.startswith("--config") for word in sys.argv)
    if given or not Path(_USUAL_FILE).is_file():
        return None
    return f"{_USUAL_FILE} is here, but is read only with --config {_USUAL_FILE}"


def warnings_about(settings: Settings) -> list[str]:
    return [*settings.warnings(), *filter(None, [_unread_settings()])]


def warn_about(settings: Settings) -> None:
    for warning in warnings_about(settings):
        structlog.get_logger().warning(warning)


def run_app(app: typer.Typer, name: str) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an id must not fail on a terminal that lacks its letters
    configure_logs(form="console")
    try:
        app(prog_name=name)
    except EdgeallocError as error:
        sys.exit(f"{name}: {error}" + (f" ({hint})" if (hint := _unread_settings()) else ""))
    except OSError as error:
        if error.filename is None:
            raise
        sys.exit(f"{name}: {error.filename}: {error.strerror}")
