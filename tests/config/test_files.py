import asyncio
import re
import shutil
import subprocess
import sys

from edgealloc_sim.lab.brokers import MOSQUITTO_TUNING
from tests.support import CONFIG, ROOT, join, peer, require


def test_benchmarks_use_the_shipped_mosquitto_tuning():
    assert set(MOSQUITTO_TUNING.splitlines()) <= set((CONFIG / "mosquitto.conf").read_text().splitlines())


def test_systemd_accepts_the_unit(tmp_path):
    program = require(shutil.which("systemd-analyze"), "systemd-analyze")
    unit = tmp_path / "edgealloc.service"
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
    assert set(re.findall(r"`(edgealloc_\w+)", (ROOT / "docs" / "operations.md").read_text())) == served
