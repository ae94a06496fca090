"""A throwaway daemon with its embedded broker, for the demo and for a replay that needs nothing running."""

import contextlib
import json
import os
import tempfile
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from edgealloc.core.model import ServerSpec
from edgealloc.files.servers import write_servers
from edgealloc.settings.schema import EMBEDDED_ADDRESS, HTTP_ADDRESS, Settings
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.net import Address, bind_problem, is_loopback, parse_address
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.ports import free_port


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(v)}" for key, v in value.items() if v is not None) + "}"
    return (
        f"[{', '.join(map(_toml, value))}]"
        if isinstance(value, list | tuple)
        else json.dumps(value, ensure_ascii=False)
    )


def _address(variable: str, usual: str, *, wanted: bool) -> Address:
    """A settings file may be that of a real deployment, so only a variable can name the address."""
    address = parse_address(usual, variable)
    if wanted and variable in os.environ:
        return parse_address(os.environ[variable], variable)
    return address if wanted and not bind_problem(address) else Address(address.host, free_port())


@contextlib.asynccontextmanager
async def own_daemon(
    settings: Settings, servers: Sequence[ServerSpec], *, usual_ports: bool
) -> AsyncIterator[tuple[DaemonProcess, Address]]:
    """Yield the daemon and its broker's address."""
    mqtt = _address("EDGEALLOC_LISTEN", EMBEDDED_ADDRESS, wanted=usual_ports)
    http = _address("EDGEALLOC_HTTP", HTTP_ADDRESS, wanted=usual_ports)
    if not is_loopback(mqtt.host):
        raise EdgeallocError(f"EDGEALLOC_LISTEN: this broker has no login, so give a loopback address, not {mqtt}")
    token = {} if is_loopback(http.host) or not settings.http_token else {"http_token": settings.http_token.text}
    with tempfile.TemporaryDirectory(prefix="edgealloc-") as name:
        folder = Path(name)
        write_servers(folder / "servers.csv", servers, settings.model())
        lines = (f"{key} = {_toml(value)}\n" for key, value in settings.deciding().items() if value is not None)
        (folder / "settings.toml").write_text("".join(lines), encoding="utf-8")
        flags = "--listen", mqtt, "--servers", "servers.csv", "--config", "settings.toml"
        with DaemonProcess(folder, *flags, http=http, **token) as daemon:
            await daemon.start()
            yield daemon, mqtt
