"""Where a broker is, and how to get in."""

from edgealloc.system.errors import EdgeallocError

from .address import File, Login, Node, parse_node, tls_context
from .paho_wire import PahoWire
from .wire import Identity, Listener, Wire


class Broker:
    """One broker, or the nodes of a cluster: `mqtt[s]://[USER@]HOST[:PORT][,...]`, or `ws[s]://` with a path.

    `mqtts` and `wss` always verify the broker's certificate, against `ca_file` or else the system's authorities.
    """

    def __init__(
        self,
        url: str = "mqtt://127.0.0.1:1883",
        *,
        username: str | None = None,
        password: str | None = None,
        ca_file: File = None,
        cert_file: File = None,
        key_file: File = None,
        keepalive_s: int = 10,
    ) -> None:
        nodes: list[Node] = []
        for text in url.split(","):
            nodes.append(parse_node(text.strip(), nodes[0] if nodes else None, username))
        if password is not None and not all(node.username for node in nodes):
            raise EdgeallocError("broker: there is a password but no user; write mqtt://USER@HOST, or set username")
        tls = any(node.tls for node in nodes)
        if (ca_file or cert_file) and not all(node.tls for node in nodes):
            raise EdgeallocError(
                "broker: certificates are set, but an address is not mqtts:// or wss://; change one of them"
            )
        self._nodes = nodes
        self._login = Login(password, tls_context(ca_file, cert_file, key_file) if tls else None, keepalive_s)

    def _trust_as(self, other: "Broker") -> None:
        """Make later connections with the other's certificates."""
        self._login = self._login._replace(tls=other._login.tls)

    def _wire(self, node: Node, identity: Identity, link: Listener) -> Wire:
        return PahoWire(node, self._login, identity, link)

    def __repr__(self) -> str:
        return ",".join(f"{node.scheme}://{node.address}" for node in self._nodes)
