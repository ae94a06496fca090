"""Topic names, and the rule for the ids that go into them."""

import re
from typing import NamedTuple

MAX_ID = 128
DOTS = "contains a dot, which this broker turns into a level of the topic; use another character"
SELF = "$daemon"  # stands for a gateway or a server in the topics of what the daemon sends to itself
_NON_CHARACTERS = "".join(f"\\U{plane:04x}fffe\\U{plane:04x}ffff" for plane in range(17)) + r"\ufdd0-\ufdef"
_FORBIDDEN = re.compile(rf"[/+#\s\x00-\x1f\x7f-\x9f\ud800-\udfff{_NON_CHARACTERS}]")


def id_problem(text: str) -> str | None:
    """Return why the text cannot be an id, or None if it can."""
    if not 1 <= len(text) <= MAX_ID:
        return f"must be 1 to {MAX_ID} characters long, not {len(text)}"
    found = _FORBIDDEN.search(text)
    if found is None:
        return None
    if "\ud800" <= found[0] <= "\udfff":
        return "is not valid UTF-8"
    return f"contains {found[0]!a}, which would break a topic"


def escape_id(text: str) -> str:
    """Return the text with each forbidden character, and %, percent-encoded."""
    return _FORBIDDEN.sub(
        lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode(errors="surrogatepass")),
        text.replace("%", "%25"),
    )


def prefix_problem(prefix: str) -> str | None:
    if prefix.startswith("$"):
        return "must not start with $, which brokers reserve"
    problem = next(filter(None, map(id_problem, prefix.split("/"))), None)
    return problem and f"has a level that {problem}"


class Inputs(NamedTuple):
    """The filters to which the daemon subscribes."""

    events: str
    gateway_status: str
    server_state: str
    server_status: str

    @property
    def retained(self) -> tuple[str, ...]:
        """Those whose messages may be retained."""
        return self.gateway_status, self.server_state, self.server_status


class Topics:
    """The topic names under one prefix."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.inputs = Inputs(
            self.gateway("+", "events"),
            self.gateway("+", "status"),
            self.server("+", "state"),
            self.server("+", "status"),
        )
        self.status = f"{prefix}/status"
        self.daemon = f"{prefix}/daemon"

    def gateway(self, gateway: str, leaf: str) -> str:
        return f"{self.prefix}/gateways/{gateway}/{leaf}"

    def server(self, server: str, leaf: str) -> str:
        return f"{self.prefix}/servers/{server}/{leaf}"

    def assignment(self, user: str) -> str:
        return f"{self.prefix}/users/{user}/assignment"

    def parts(self, topic: str) -> list[str]:
        """Return the levels after the prefix; none for a topic under another."""
        rest = topic.removeprefix(f"{self.prefix}/")
        return [] if rest == topic else rest.split("/")
