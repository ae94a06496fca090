"""A broker's address and login, from the text and files that name them."""

import ssl
from os import PathLike
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from edgealloc.system.errors import EdgeallocError
from edgealloc.system.net import Address

File = str | PathLike[str] | None
_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_FORM = "write it as mqtt://HOST:1883, mqtts://USER@HOST:8883 or wss://USER@HOST/mqtt, with commas between several"


class Node(NamedTuple):
    """One broker, or one member of a cluster."""

    address: Address
    tls: bool
    username: str | None
    path: str | None = None  # for a WebSocket

    @property
    def scheme(self) -> str:
        return ("ws" if self.path else "mqtt") + "s" * self.tls


class Login(NamedTuple):
    """What a client needs to be let in."""

    password: str | None
    tls: ssl.SSLContext | None
    keepalive_s: int

    def __repr__(self) -> str:
        return "Login(***)"


def parse_node(text: str, first: Node | None, username: str | None) -> Node:
    # No message repeats the text, which might hold a password.
    try:
        parts = urlsplit(text if "://" in text else f"{first.scheme if first else 'mqtt'}://{text}")
        if parts.password is not None:
            raise EdgeallocError(
                "broker: keep the password out of the address; use EDGEALLOC_PASSWORD or password_file"
            )
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise EdgeallocError(f"broker: the host or port is not valid; {_FORM}") from None
    web = parts.scheme in ("ws", "wss")
    if parts.scheme not in _PORTS or not parts.hostname or not (web or parts.path in ("", "/")):
        raise EdgeallocError(f"broker: the address is not valid; {_FORM}")
    tls = parts.scheme in ("mqtts", "wss")
    user = unquote(parts.username) if parts.username else username or (first.username if first else None)
    path = (parts.path or (first and first.path) or "/mqtt") + f"?{parts.query}" * bool(parts.query) if web else None
    return Node(Address(parts.hostname, port or _PORTS[parts.scheme]), tls, user, path)


def tls_context(ca_file: File, cert_file: File, key_file: File) -> ssl.SSLContext:
    for name, file in (("ca_file", ca_file), ("cert_file", cert_file), ("key_file", key_file)):
        if file and not Path(file).is_file():
            raise EdgeallocError(f"{name}: {file} does not exist; correct the path")
    if key_file and not cert_file:
        raise EdgeallocError("key_file is set without cert_file; set both")
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise EdgeallocError(f"ca_file: {ca_file} is not a readable PEM certificate ({error})") from None
    if cert_file:
        try:
            context.load_cert_chain(cert_file, key_file, password="")
        except OSError as error:
            raise EdgeallocError(
                f"cert_file, key_file: need a PEM certificate and its unencrypted key ({error})"
            ) from None
    return context
