"""The unit, the alerts and the manual's commands, as they are shipped."""

import asyncio
import json
import re
import shlex
import shutil
import socket
import subprocess
import sys
import time

from edgealloc_sim.lab.process import Process, until
from tests.support import CONFIG, HERE, ROOT, peer, require, slow

ALERTS = CONFIG / "gateway-alerts.yml"
# For each alert: a series, with its values while all is well and in trouble.
TROUBLE = {
    "NoGatewayReady": ("edgealloc_gateway_ready", "1x30", "0x30"),
    "GatewayNotReady": ("up", "1x30", "0x30"),
    "GatewayUnanswered": ("edgealloc_gateway_answer_age_seconds", "0x30", "0+60x30"),
    "GatewayCannotWrite": ("edgealloc_gateway_write_failures_total", "0x30", "0+6x30"),
    "GatewayShortOfFiles": ("edgealloc_gateway_connections", "10x30", "95x30"),
    "GatewayFull": ("edgealloc_gateway_users", "10x30", "95x30"),
    "GatewayUnreadableFixes": ("edgealloc_gateway_fixes_total", "0+1x30", "0+50x30"),
}


async def test_each_alert_fires_on_its_trouble_and_uses_metrics_that_exist(nats, start_gateway, tmp_path):
    program = require(shutil.which("promtool"), "promtool")
    steady = [
        {"series": f'edgealloc_gateway_{name}_limit{{job="gateway", outcome="unreadable"}}', "values": "100x30"}
        for name in ("users", "connections")
    ] + [{"series": 'edgealloc_gateway_fixes_total{job="gateway", outcome="applied"}', "values": "0+100x30"}]
    cases = [
        {
            "interval": "1m",
            "input_series": [*steady, {"series": f'{series}{{job="gateway", outcome="unreadable"}}', "values": values}],
            "promql_expr_test": [
                {
                    "expr": f'count(ALERTS{{alertname="Edgealloc{name}", alertstate="firing"}}) or vector(0)',
                    "eval_time": "25m",
                    "exp_samples": [{"labels": "{}", "value": fires}],
                }
            ],
        }
        for name, (series, *both) in TROUBLE.items()
        for fires, values in enumerate(both)
    ]
    (tmp_path / "cases.yml").write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": cases}))
    _, metrics = await (await start_gateway(nats.url)).get("/metrics")
    for arguments, given in ((["test", "rules", tmp_path / "cases.yml"], None), (["check", "metrics"], metrics)):
        result = await asyncio.to_thread(subprocess.run, [program, *arguments], input=given, capture_output=True)
        assert result.returncode == 0, result.stdout + result.stderr
    served = set(re.findall(r"^# TYPE (\w+)", metrics.decode(), re.MULTILINE))
    assert set(re.findall(r"edgealloc_\w+", ALERTS.read_text())) <= served
    assert set(re.findall(r"alert: Edgealloc(\w+)", ALERTS.read_text())) == set(TROUBLE)
    assert set(re.findall(r"`(edgealloc_gateway_\w+)", (ROOT / "docs/gateway.md").read_text())) == served


@slow
async def test_systemd_accepts_the_unit_and_is_told_when_the_gateway_is_ready(nats, tmp_path, stack):
    program = require(shutil.which("systemd-analyze"), "systemd-analyze")
    unit = tmp_path / "edgealloc-gateway.service"
    unit.write_text((CONFIG / unit.name).read_text().replace("/opt/edgealloc/bin/edgealloc", sys.executable))
    result = await asyncio.to_thread(subprocess.run, [program, "verify", unit], capture_output=True, text=True)
    assert (result.returncode, unit.name in result.stderr) == (0, False), result.stderr
    systemd = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    systemd.bind(str(tmp_path / "notify"))
    systemd.settimeout(30)
    command = sys.executable, "-m", "edgealloc", "gateway", "g", "--topic", "fixes", "--broker", nats.url
    stack.enter_context(Process(command, tmp_path / "log", {"NOTIFY_SOCKET": str(tmp_path / "notify")})).spawn()
    while b"READY=1" not in await asyncio.to_thread(systemd.recv, 1000):
        pass


@slow
async def test_the_manuals_commands_take_phones_and_traccar_with_their_defaults(
    start_mosquitto, start_daemon, tmp_path, stack
):
    broker, publish = await start_mosquitto(), require(shutil.which("mosquitto_pub"), "mosquitto_pub")
    await start_daemon(broker.url)
    page = (ROOT / "docs/gateway.md").read_text().replace("\\\n", "")
    commands = [shlex.split(line) for line in re.findall(r"^edgealloc (gateway .*--topic.*)", page, re.MULTILINE)]
    assert len(commands) == 3
    now = int(time.time())
    # A phone at rest pings every 15 minutes, and the broker retains that.
    ping = {"_type": "location", **HERE, "acc": 20, "t": "p", "tst": now - 7200, "created_at": now - 899}
    position = {"latitude": HERE["lat"], "longitude": HERE["lon"], "valid": True, "accuracy": 0.0}
    traccar = {"device": {"uniqueId": "truck"}, "position": position | {"fixTime": "2024-05-01T10:00:00.000+00:00"}}
    flespi = {"ident": "van", "timestamp": now} | {f"position.{key}": value for key, value in position.items()}

    async def send(version, topic, payload, *flags):
        words = publish, "-p", str(broker.port), "-h", "127.0.0.1", "-V", version, "-q", "1", "-t", topic, *flags
        await asyncio.to_thread(subprocess.run, [*words, "-m", json.dumps(payload)], check=True)

    await send("mqttv31", "owntracks/ann/phone", ping, "-r")
    gateways = [
        stack.enter_context(Process([sys.executable, "-m", "edgealloc", *words], tmp_path / f"{words[1]}.log"))
        for words in commands
    ]
    for gateway in gateways:
        gateway.variables = {"EDGEALLOC_BROKER": broker.url}
        gateway.spawn()
    await until(lambda: all(each.check() and "online" in each.output for each in gateways), "the gateways")
    await send("mqttv5", "positions", traccar)
    await send("mqttv311", "flespi/message/gw/devices/7", flespi)
    async with peer(broker.url) as client:
        for user in ("ann", "truck", "van"):
            assert (await client.assignment(user))["server"]
