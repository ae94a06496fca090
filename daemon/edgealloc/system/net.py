"""Hosts and ports."""

import ipaddress
import socket
from typing import NamedTuple
from urllib.parse import urlsplit

from .errors import EdgeallocError


class Address(NamedTuple):
    """A host and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def reachable(self) -> "Address":
        """Return where a client on this machine finds something that listens here."""
        return Address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host), self.port)


def parse_address(text: str, setting: str) -> Address:
    try:
        parts = urlsplit(text if text.startswith("http://") else f"//{text}")
        if parts.hostname and parts.port and parts.path in ("", "/"):
            return Address(parts.hostname, parts.port)
    except ValueError:
        pass
    raise EdgeallocError(f"{setting}: {text!r} is not HOST:PORT, such as 127.0.0.1:8000")


def ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    address = ip_address(host)
    return address.is_loopback if address else host == "localhost"


def bind_problem(address: Address) -> str | None:
    """Return why nothing can listen on the address, or None if something can."""
    try:
        socket.create_server(address, family=socket.AF_INET6 if ":" in address.host else socket.AF_INET).close()
    except OSError as error:
        return (error.strerror or str(error)).partition(" (")[0].lower()
    return None
