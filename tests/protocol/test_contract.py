"""The AsyncAPI document against the official schema, real traffic and the docs' examples."""

import json
import re

import jsonschema
import pytest

from edgealloc.client import Gateway, Server, SharedGateway
from edgealloc.protocol.contract import document
from edgealloc.settings.schema import Settings
from edgealloc_sim.lab.process import until
from tests.support import HERE, ROOT, capacity, command, peer, require

DOCUMENT = document(Settings())
OFFICIAL = ROOT / ".venv" / "node_modules" / "@asyncapi" / "specs" / "schemas" / "3.0.0-without-$id.json"


def fits(schema, value):
    return jsonschema.Draft7Validator({"allOf": [schema], "components": DOCUMENT["components"]}).is_valid(value)


def channel_of(topic, payload):
    """Return the name of the channel that the message belongs to, having checked it."""
    name, channel = next(
        (name, channel)
        for name, channel in DOCUMENT["channels"].items()
        if re.fullmatch(re.sub(r"{\w+}", "[^/]+", channel["address"]), topic)
    )
    assert any(
        fits(
            message["payload"],
            payload.decode() if message["contentType"] == "text/plain" else json.loads(payload or "null"),
        )
        for message in channel["messages"].values()
    ), (topic, payload)
    return name


def test_the_printed_document_meets_the_official_schema():
    require(OFFICIAL.exists(), "The npm package @asyncapi/specs")
    validator = jsonschema.Draft7Validator(json.loads(OFFICIAL.read_text()))
    printed = json.loads(command("edgealloc", "asyncapi").stdout)
    validator.validate(printed)
    assert printed == DOCUMENT
    assert not validator.is_valid(printed | {"channels": {"c": {"address": 1}}})


async def test_real_traffic_on_every_channel_meets_it(nats, start_daemon):
    async with peer(nats.url) as client:
        await start_daemon(nats.url, limits_users=150)
        gateway = Gateway("g", nats.url, message_bytes=4000, on_error=lambda _: None)
        for number in range(151):
            await gateway.join(
                f"u{number}", **HERE, terms={"priority": 2, "labels": {"a": "b"}} if number % 2 else None
            )
        await gateway.leave("u0")
        async with gateway, Server("s", nats.url, capacity=capacity(9)), Server("bad", nats.url, capacity={"cpu": 1}):
            await gateway.move("u1", servers={"s": 3}, terms={"max_level": "W1", "pinned": True, "max_rtt_ms": 9})
            for user in ("one too many", "u0"):
                await gateway.join(user.replace(" ", "-"), servers=[])
            await gateway.leave("u2")
            async with SharedGateway("shares", nats.url, idle_s=1) as shared:
                await shared.leave("u3")
                await shared.join_room("r", {"u4": {"anywhere": True}})
                await shared.join("u4", terms={"priority": 2})
                shared.report("u4", **HERE, accuracy_m=5, device="phone")
                with pytest.raises(ValueError, match="no_coverage"):
                    await shared.join_room("r", {"u4": {"servers": []}})
                shared.lose("u4", "phone")
                await shared.leave_room("r")
            await client.send("gateways/h/status", b"online")
            await client.send("gateways/h/status", b"offline")

            def complete():
                public = [m for m in client.messages if "$daemon" not in m.topic and "/daemon/" not in m.topic]
                names = {channel_of(topic, payload) for topic, payload in {m[:2] for m in public}}
                return names == set(DOCUMENT["channels"]) and any(b'"beat"' in m.payload for m in public)

            await until(lambda: any(b'"beat"' in m.payload for m in client.messages) and complete(), "every channel")


EXAMPLES = re.findall(r"```json (\w+)\n(.*?)```", (ROOT / "docs" / "protocol.md").read_text(), re.DOTALL)


@pytest.mark.parametrize("name", ["Event", "ServerState", "Roster", "Assignment", "Error"])
def test_the_examples_of_the_protocol_page_meet_it(name):
    examples = [text for kind, block in EXAMPLES if kind == name for text in re.split(r"\n(?=\S)", block)]
    schema = {"$ref": f"#/components/schemas/{name}"}
    assert examples
    assert all(fits(schema, json.loads(text)) for text in examples)
    assert not fits(schema, {"type": "join", "lat": 144})
