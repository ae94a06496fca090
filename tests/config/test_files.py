import asyncio
import json
import re
import shutil
import subprocess
import sys

import aiohttp
import pytest

from edgealloc_sim.lab.brokers import MOSQUITTO_TUNING
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import Process, listening, until
from tests.support import CONFIG, ROOT, join, peer, require, slow


def test_benchmarks_use_the_shipped_mosquitto_tuning():
    assert set(MOSQUITTO_TUNING.splitlines()) <= set((CONFIG / "mosquitto.conf").read_text().splitlines())


@pytest.mark.parametrize("name", sorted(unit.name for unit in CONFIG.glob("*.service")))
def test_systemd_accepts_the_unit(name, tmp_path):
    program = require(shutil.which("systemd-analyze"), "systemd-analyze")
    unit = tmp_path / name
    unit.write_text((CONFIG / unit.name).read_text().replace("/opt/edgealloc/bin/edgealloc", sys.executable))
    result = subprocess.run([program, "verify", unit], capture_output=True, text=True)
    assert result.returncode == 0
    assert unit.name not in result.stderr


async def test_promtool_accepts_the_rules_and_the_metrics_and_each_name_used_exists(nats, start_daemon):
    program = require(shutil.which("promtool"), "promtool")
    daemon = await start_daemon(nats.url)
    async with peer(nats.url) as client:
        await client.events(join("u"))
        await client.assignment("u")
    _, metrics = await daemon.get("/metrics")
    for arguments, given in ((["rules", CONFIG / "alerts.yml"], None), (["metrics"], metrics)):
        result = await asyncio.to_thread(
            subprocess.run, [program, "check", *arguments], input=given, capture_output=True
        )
        assert result.returncode == 0, result.stderr
    served = set(re.findall(r"^# TYPE (\w+)", metrics.decode(), re.MULTILINE))
    assert set(re.findall(r"edgealloc_\w+", (CONFIG / "alerts.yml").read_text())) <= served
    table = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/operations.md").read_text().split("## Metrics")[1], re.MULTILINE)
    assert set() < {f"edgealloc_{name}" for name in re.findall(r"`(\w+)`", "".join(table))} <= served


@slow
async def test_every_query_of_the_dashboard_finds_series_in_a_real_prometheus(nats, start_daemon, tmp_path, stack):
    program, port = require(shutil.which("prometheus"), "Prometheus"), free_port()
    daemon = await start_daemon(nats.url)
    async with peer(nats.url, ()) as client:
        await client.send("servers/s1/state", {"measured_load": 0.5})
    job = {"job_name": "edgealloc", "scrape_interval": "200ms", "static_configs": [{"targets": [str(daemon.http)]}]}
    (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    flags = f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/data"
    stack.enter_context(Process([program, *flags, f"--web.listen-address=127.0.0.1:{port}"], tmp_path / "log")).spawn()
    await until(lambda: listening(port), "Prometheus")
    panels = json.loads((CONFIG / "grafana.json").read_text())["panels"]
    assert len(panels) > 10
    for query in (target["expr"] for panel in panels for target in panel["targets"]):
        parameters = {"query": query.replace("$job", "edgealloc").replace("$__rate_interval", "1m")}

        async def answered(parameters=parameters):
            async with aiohttp.request("GET", f"http://127.0.0.1:{port}/api/v1/query", params=parameters) as reply:
                assert reply.status in (200, 503), await reply.text()
                return reply.ok and (await reply.json())["data"]["result"]

        await until(answered, query, 60)


def test_every_alert_waits_before_it_fires():
    rules = (CONFIG / "alerts.yml").read_text().split("- alert:")[1:]
    assert len(rules) == sum("for:" in rule for rule in rules) > 5
