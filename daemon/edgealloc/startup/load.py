"""Settings from the file, `EDGEALLOC_*` variables and flags, each beating the one before."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import msgspec

from edgealloc.mqtt.broker import Broker
from edgealloc.protocol.topics import prefix_problem
from edgealloc.settings.levels import Curve
from edgealloc.settings.schema import Amount, LevelSettings, Limits, Resource, Secret, Settings, is_postgres
from edgealloc.system.errors import EdgeallocError, suggestion
from edgealloc.system.net import Address, is_loopback, parse_address
from edgealloc.system.text import read_text

Raw = dict[str, Any]
_TABLES: dict[str, type[msgspec.Struct]] = {"limits": Limits, "qoe": Curve}
_WORDS = ("policy", "log_level", "log_format")  # in which case does not count
_SECRETS = ("password", "http_token", "ticket_key")
_PATHS = ("servers", "state", "record", *(key for key in Settings.__struct_fields__ if key.endswith("_file")))
_VARIABLES = {
    f"EDGEALLOC_{'_'.join(path).upper()}": path
    for path in [
        *((key,) for key in Settings.__struct_fields__ if key not in (*_TABLES, "resources", "levels")),
        *((table, key) for table, kind in _TABLES.items() for key in kind.__struct_fields__),
    ]
}


def settings_file(flag: Path | None) -> Path | None:
    named = os.environ.get("EDGEALLOC_CONFIG")
    return flag or (Path(named) if named else None)


def load_settings(config: Path | None = None, base: Raw | None = None, /, **flags: object) -> Settings:
    """`base` stands in for the defaults, as the settings in a history do."""
    config = settings_file(config)
    layers = [(f"{config}: {{}}", _from_file(config))] if config else []
    layers += _from_environment(os.environ)
    layers += [(f"--{key.replace('_', '-')}", {key: str(v)}) for key, v in flags.items() if v is not None]
    merged: Raw = dict(base or {})
    for place, raw in layers:
        raw.update({key: raw[key].strip().lower() for key in _WORDS if isinstance(raw.get(key), str)})
        _convert(raw, place)
        for key, value in raw.items():
            merged[key] = {**merged.get(key, {}), **value} if key in _TABLES else value
            # A secret and its file are one setting, so the later layer wins whichever form it uses.
            if key in _SECRETS:
                merged.pop(f"{key}_file", None)
    for key in _SECRETS:
        if path := merged.get(f"{key}_file"):
            merged[key] = read_text(Path(path)).rstrip("\r\n")
            if not merged[key]:
                raise EdgeallocError(f"{key}_file: {path} is empty; put the secret in it")
    settings = _convert(merged, "{}")
    try:
        settings.model()
    except EdgeallocError as error:
        raise EdgeallocError(f"{config}: {error}" if config else str(error)) from None
    _check(settings)
    return settings


def _from_file(path: Path) -> Raw:
    try:
        raw = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise EdgeallocError(f"{path}: not valid TOML: {error}") from None
    for key in _SECRETS:
        if key in raw:
            raise EdgeallocError(
                f"{path}: {key} does not belong in this file; use {key}_file or EDGEALLOC_{key.upper()}"
            )
    _known(raw, Settings, path, "")
    for key, kind in _TABLES.items():
        _known(raw.get(key), kind, path, f"{key}.")
    if isinstance(raw.get("resources"), dict):
        for name, resource in raw["resources"].items():
            _known(resource, Resource, path, f"resources.{name}.")
            _check_part(resource, Resource, f"{path}: resources.{name}")
    if isinstance(raw.get("levels"), list):
        for index, level in enumerate(raw["levels"]):
            _known(level, LevelSettings, path, f"levels[{index}].")
            demand = level.get("demand") if isinstance(level, dict) else None
            for name, amount in demand.items() if isinstance(demand, dict) else ():
                _check_part(amount, Amount, f"{path}: levels[{index}].demand.{name}")
    for key in _PATHS:
        value = raw.get(key)
        if isinstance(value, str) and "://" not in value:
            raw[key] = str(path.parent / Path(value).expanduser())
    return raw


def _check_part(value: object, kind: Any, place: str) -> None:
    """Checked with the whole, an error in a table of free names would not say under which."""
    try:
        msgspec.convert(value, kind, strict=False)
    except msgspec.ValidationError as error:
        cause, key = _cause(error)
        with_unit = "; write a plain number, in the unit of the servers' capacities" * cause.endswith("got str")
        raise EdgeallocError(f"{place}{'.' * bool(key)}{key}: {cause}{with_unit}") from None


def _cause(error: msgspec.ValidationError) -> tuple[str, str]:
    """Return what is wrong, and under which key."""
    cause, _, key = str(error).partition(" - at `$.")
    return (cause[0].lower() + cause[1:]).replace("`", ""), key.rstrip("`")


def _known(table: object, kind: type[msgspec.Struct], path: Path, within: str) -> None:
    for key in table if isinstance(table, dict) else ():
        if key not in kind.__struct_fields__:
            hint = suggestion(key.lower(), kind.__struct_fields__)
            if within and key in Settings.__struct_fields__:
                hint = " (move it above the first [table])"
            raise EdgeallocError(f"{path}: {within}{key} is not a setting{hint}")


def _from_environment(environ: Mapping[str, str]) -> list[tuple[str, Raw]]:
    layers = []
    for name, text in sorted(environ.items()):
        if name in _VARIABLES and text:
            *tables, key = _VARIABLES[name]
            raw: Raw = {key: _value(name, key, text)}
            layers.append((name, {tables[0]: raw} if tables else raw))
        elif name.startswith("EDGEALLOC_") and name not in _VARIABLES and not re.search("_SERVICE_|_PORT", name):
            # Only near misses: a container platform may set variables of its own under our name.
            known = [variable.removeprefix("EDGEALLOC_") for variable in _VARIABLES]
            if hint := suggestion(name.removeprefix("EDGEALLOC_"), known):
                raise EdgeallocError(f"{name} is not a setting{hint.replace('mean ', 'mean EDGEALLOC_')}")
    return layers


def _value(name: str, key: str, text: str) -> object:
    if key == "rtt_loss":
        try:
            return tomllib.loads(f"table = {text}")["table"]
        except tomllib.TOMLDecodeError:
            raise EdgeallocError(f"{name}: write it as [[0, 0], [50, 0.31], [100, 0.73]]") from None
    return [host.strip() for host in text.split(",")] if key in ("http_hosts", "ws_origins") else text


def _convert(raw: Raw, place: str) -> Settings:
    try:
        return msgspec.convert(raw, Settings, strict=False, dec_hook=lambda _, text: Secret(text))
    except msgspec.ValidationError as error:
        cause, key = _cause(error)
        if cause.startswith("invalid enum value"):
            cause = f"{raw[key]!r} is not one of {', '.join(get_args(Settings.__annotations__[key]))}"
        raise EdgeallocError(f"{place.replace('{}', key)}: {cause}") from None


def _check(settings: Settings) -> None:
    if problem := prefix_problem(settings.prefix):
        raise EdgeallocError(f"prefix: {problem}")
    if settings.encoding:
        try:
            codecs.lookup(settings.encoding)
        except LookupError:
            raise EdgeallocError(f"encoding: {settings.encoding} is unknown; try cp1250 or utf-8") from None
    if ("://" in settings.state or re.search(r"password\s*=|^postgres\w*:", settings.state, re.I)) and not is_postgres(
        settings.state
    ):
        raise EdgeallocError("state: give a directory, or an address that starts with postgresql://")
    for url in settings.nats_admin.split(",") if settings.nats_admin else ():
        if not url.strip().startswith("nats://") or "@" in url:
            raise EdgeallocError("nats_admin: write it as nats://HOST:4222[,...]; the broker's login is used")
        parse_address(url.strip().removeprefix("nats://"), "nats_admin")
    for origin in settings.ws_origins:
        if not re.fullmatch(r"https?://[^/\s*]+", origin):
            raise EdgeallocError(f"ws_origins: write {origin!r} as https://HOST or http://HOST:PORT, with no path")
    http_address(settings)
    broker_of(settings)


def check_exposure(settings: Settings) -> None:
    """Refuse to listen beyond loopback without a secret."""
    http = http_address(settings)
    if http and not is_loopback(http.host) and settings.http_token is None:
        raise EdgeallocError(
            f"http: {http} is beyond loopback, and the map shows people's positions; "
            "set EDGEALLOC_HTTP_TOKEN or http_token_file"
        )
    for name, text in (("listen", settings.listen), ("listen_ws", settings.listen_ws)):
        listen = parse_address(text, name) if text and settings.broker is None else None
        if listen and not is_loopback(listen.host) and not (settings.username and settings.password):
            raise EdgeallocError(
                f"{name}: the embedded broker needs credentials to listen on {listen}; "
                "set username, and EDGEALLOC_PASSWORD or password_file"
            )


def http_address(settings: Settings) -> Address | None:
    return None if settings.http == "off" else parse_address(settings.http, "http")


def broker_of(settings: Settings) -> Broker:
    """Return the broker to connect to: the one that is set, or else the embedded one."""
    return Broker(
        settings.broker or f"mqtt://{parse_address(settings.listen, 'listen').reachable()}",
        username=settings.username,
        password=settings.password.text if settings.password else None,
        ca_file=settings.ca_file,
        cert_file=settings.cert_file,
        key_file=settings.key_file,
        keepalive_s=settings.keepalive_s,
    )
