import json

import pytest

from edgealloc.client import Assignment
from edgealloc.settings.levels import PAPER_MODEL
from edgealloc_sim.lab.brokers import BrokerProcess
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.live.audit import audit
from tests.support import EUA, needs_eua, one_line, peer, run, server, slow


def on(user, home, level="W1", qoe=1.604, reason=None):
    return Assignment(user=user, server=home, endpoint=None, level=level, qoe=qoe, reason=reason, rev=1)


@pytest.mark.parametrize(
    ("heard", "finding"),
    [
        ([on("u", "near")], None),
        ([], "lost=['u']"),
        ([on("u", "near"), on("x", "near")], "ghosts=['x']"),
        ([on("u", "near"), on("u", None)], "2 assignments"),
        ([on("u", "far")], "does not cover"),
        ([on("u", "dead")], "which is down"),
        ([on("u", "near", "W3", 4.988)], "over its capacity in cpu"),
        ([on("u", "near", "W9")], "unlike ours"),
        ([on("u", None, None, 0, "no_coverage")], "but is covered"),
    ],
)
def test_the_audit_finds_each_kind_of_fault(heard, finding):
    servers = [
        server("near", 4, (0, 0, 100)),
        server("far", 9, (0, 0.001, 100)),
        server("dead", 9, (0, 0, 9), status="down"),
    ]
    result = audit({"u": (0, 0)}, {each.id: each for each in servers}, PAPER_MODEL, heard)
    assert result.passed if finding is None else finding in str(result) and not result.passed


@slow
@pytest.mark.parametrize("city", [[], pytest.param(["--eua", EUA], marks=[needs_eua, slow])], ids=["synthetic", "eua"])
async def test_a_replay_passes_its_audit_on_mosquitto_and_on_the_embedded_broker(
    kind, city, tmp_path, start_daemon, stack
):
    if kind == "mosquitto":
        external = stack.enter_context(BrokerProcess(kind, tmp_path / "broker"))
        await external.start()
        await start_daemon(url := external.url, servers=None)
    else:
        await start_daemon(None, "--listen", url := f"127.0.0.1:{free_port()}", servers=None)
    await run("edgealloc_sim", "generate", "--scenario", "mixed", "--duration", 20, *city, cwd=tmp_path)
    for pace in (["--speed", 10], ["--flat-out", "--batch", 50]):
        result = await run("edgealloc_sim", "replay", "trace.jsonl", "--broker", url, "--json", *pace, cwd=tmp_path)
        assert result.returncode == 0, result.stdout + result.stderr
        figures = json.loads(result.stdout)
        assert figures["events"] == len((tmp_path / "trace.jsonl").read_text().splitlines())
        assert figures["total_qoe"] > 1000
        assert 0 < figures["latency_p50_ms"] <= figures["latency_p99_ms"]


@slow
async def test_a_replay_fails_on_a_ghost_and_on_a_lost_user(nats, tmp_path, start_daemon):
    await run(
        "edgealloc_sim", "generate", "--users", 20, "--duration", 2, "--stay", 9999, "--gateways", 1, cwd=tmp_path
    )
    flags = "replay", "trace.jsonl", "--broker", nats.url, "--rate", 500, "--patience", 2
    assert "no daemon is online" in one_line(await run("edgealloc_sim", *flags, cwd=tmp_path))
    await start_daemon(nats.url, servers=None, limits_users=15)
    async with peer(nats.url, ()) as client:
        ghost = {"user": "ghost", "server": None, "endpoint": None, "level": None, "qoe": 0, "rev": 1}
        await client.send("users/ghost/assignment", ghost, retain=True)
    result = await run("edgealloc_sim", *flags, "--json", cwd=tmp_path)
    verdict = json.loads(result.stdout)["audit"]
    assert (result.returncode, verdict["ghosts"], len(verdict["lost"])) == (1, ["ghost"], 5)


@slow
async def test_a_spreadsheets_visits_replay_on_a_throwaway_daemon_with_the_given_levels(tmp_path):
    rows = ["Visits in March", "Visitor;Arrival;Departure;Latitude;Longitude"]
    rows += [f"00{n};14.03.2026 09:{n:02};{'14.03.2026 10:00' if n % 2 else ''};52,5{n};13,4" for n in range(20)]
    (tmp_path / "v.csv").write_text("\r\n".join(rows), encoding="utf-8-sig")
    (tmp_path / "e.toml").write_text('state = "real"\n[[levels]]\nname = "é"\ndemand = {cpu = 0.1}\nqoe = 2', "utf-8")
    await run("edgealloc_sim", "generate", "--visits", "v.csv", cwd=tmp_path)
    flags = "--own-daemon", "--flat-out", "--config", "e.toml", "--json"
    result = await run("edgealloc_sim", "replay", "trace.jsonl", *flags, cwd=tmp_path)
    assert (result.returncode, json.loads(result.stdout)["total_qoe"]) == (0, 20), result.stderr
    assert not (tmp_path / "real").exists()


@pytest.mark.usefixtures("usual_ports")
@slow
async def test_the_demo_runs_and_leaves_nothing_behind(tmp_path):
    result = await run("edgealloc_sim", "demo", "--duration", 2, "--users", 200, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert all(
        text in result.stdout for text in ("Live map: http://127.0.0.1:", "mosquitto_pub", "total QoE", "passed")
    )
    assert not list(tmp_path.iterdir())
