"""That the benchmarks run and that nothing is lost in them. No test asserts a speed."""

import json
import os
import subprocess
import sys

import pytest

from edgealloc_sim.bench import growth_cases
from edgealloc_sim.lab.brokers import KINDS, find_mosquitto
from edgealloc_sim.lab.postgres import find_postgres
from edgealloc_sim.lab.web_proxies import find_proxy
from edgealloc_sim.service.cameras import Answer, figures
from tests.support import command, require, slow, slowest
from tests.test_release import WITH_GATEWAY, installed


def bench(folder, *flags):
    result = command("edgealloc_sim", "bench", *flags, "--json", cwd=folder)
    assert result.returncode == 0, result.stdout + result.stderr
    rows = {row["measure"]: row["values"] for row in json.loads(result.stdout)["rows"]}
    assert all(measure in result.stderr for measure in rows), "each row is also shown as it is measured"
    return rows


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_few_rounds_of_faults_lose_nothing(kind, tmp_path):
    require(kind == "nats" or find_mosquitto(), "Mosquitto")
    rows = bench(tmp_path, "faults", "--rounds", 5, "--on", kind)
    assert rows["Rounds: kill -9 of both"] == {kind: 1}
    assert [rows[name][kind] for name in ("Lost users", "Ghosts", "Constraint breaks", "Revs going back")] == [0] * 4


@slowest
def test_takeovers_a_database_restart_and_the_loss_of_each_node_lose_nothing(tmp_path):
    require(find_postgres(), "PostgreSQL")
    rows = bench(tmp_path, "takeover", "--quick")
    assert "Answered after kill -9 of a broker node, worst of 3 (s)" in rows
    assert rows["Assignments changed by a takeover"] == rows["Lost users"] == rows["Ghosts"] == {"measured": 0}


@slow
def test_takeovers_name_the_missing_extra(tmp_path):
    require(find_postgres(), "PostgreSQL")
    (tmp_path / "psycopg.py").write_text("raise ImportError")
    result = command("edgealloc_sim", "bench", "takeover", "--quick", cwd=tmp_path, PYTHONPATH=str(tmp_path))
    assert result.returncode == 1
    assert "needs the extra postgres" in result.stderr


@slowest
def test_the_speed_table_has_every_row(tmp_path):
    require(find_mosquitto() and find_postgres(), "Mosquitto or PostgreSQL")
    rows = bench(tmp_path, "--quick", "--policy", "steady")
    assert rows["Broker connections lost in those cases"] == rows["Commits for those heartbeats"] == {"steady": 0}
    assert len(rows) > 40
    assert all(values["steady"] > 0 for name, values in rows.items() if name.startswith(("Events/s", "Takeover")))


@slowest
def test_the_service_benchmark_serves_frames_behind_every_balancer(tmp_path):
    require(find_proxy("nginx"), "nginx")
    rows = bench(tmp_path, "service", "--quick", "--case", "slow", "--case", "empty", "--chart", "chart.png")
    assert len(qoe := rows["slow box: delivered QoE"]) == 6
    assert all(0 < value <= 0.97 for value in qoe.values())
    assert any("emptied after" in measure for measure in rows)
    assert (tmp_path / "chart.png").stat().st_size


def test_a_frame_counts_only_if_a_box_answers_it_in_time():
    answers = [
        Answer("a", 0, 0.1, "box1", "high"), Answer("a", 1, 0.6, "box1", "high"), Answer("a", 2, 2),
        Answer("a", 3, 0.1, "box2", "high"), Answer("b", 0, 0.1, "cloud"), Answer("b", 1, 0.1, "box1", "low"),
    ]  # fmt: skip
    assert figures(answers, {"low": 1, "high": 4}) == (9 / 6, 2000, 2 / 6, 1 / 6, 1, 0.5)


@slow
def test_the_last_release_can_run_the_growth_cases(tmp_path_factory):
    words, variables = (
        [sys.executable, "-P", growth_cases.__file__, "qoeua", "quick"],
        installed(WITH_GATEWAY, tmp_path_factory),
    )
    done = subprocess.run(words, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["records"] == 2, "it is really the release, which stored a move to the same place"
