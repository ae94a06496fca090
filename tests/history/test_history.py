import errno
import gzip
import json
import os
import shutil
from concurrent.futures import Future
from pathlib import Path

import pytest
from typer.testing import CliRunner

from edgealloc.files.servers import read_servers, write_servers
from edgealloc.service import recording
from edgealloc.settings.schema import LevelSettings, Settings
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.cli import app
from tests.history.days import EPOCH, SERVERS, busy, taped, troubles
from tests.support import ROOT, join, leave, server

EVERYTHING = {"linger_s": 3, "room_wait_s": 10, "coverage_margin_m": 10}
ONE = [server("a", 8, (0, 0, 100), cost_per_hour=3600)]  # for one user at W3, or two at W2
W1, W2, W3 = (level.qoe for level in Settings().model().levels)


def sim(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def figures(*arguments):
    return next(iter(json.loads(sim(*arguments, "--json").stdout).values()))


def agree(folder, policy, *flags):
    """Return what was recorded, once `simulate` has found the same."""
    real, simulated = figures("report", folder, *flags), figures("simulate", folder, "--policy", policy, *flags)
    assert simulated["mean_qoe"] == pytest.approx(real["mean_qoe"], rel=0.02)
    for same in ("stays", "duration_s", "cost"):
        assert simulated[same] == pytest.approx(real[same])
    assert simulated.keys() <= real.keys()
    return real


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    with taped(folder := tmp_path_factory.mktemp("day") / "history", **EVERYTHING) as desk:
        busy(desk, 270, happenings=troubles(desk))
    return folder, desk


def test_the_report_says_what_devices_were_told_and_simulate_agrees(day):
    folder, desk = day
    real = agree(folder, "qoeua")
    assert real["mean_qoe"] == pytest.approx(desk.qoe_s / desk.present_s, rel=1e-3)
    assert (real["stays"], real["gap_s"]) == (len(desk.held), 20)
    assert all(real["cloud_shares"].values())
    assert real["room_moves"]
    assert [path.stat().st_mode & 0o777 for path in (folder, *folder.iterdir())] == [0o700, 0o600, 0o600]


def test_steady_agrees_too_and_so_does_any_stretch_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(recording, "_FILE_S", 25)
    monkeypatch.setattr(recording, "_STATE_SLICE", 20)  # so that events fall among a file's first lines
    with taped(tmp_path, policy="steady", **EVERYTHING) as desk:
        busy(desk, 270, happenings=troubles(desk))
    assert agree(tmp_path, "steady")["mean_qoe"] == pytest.approx(desk.qoe_s / desk.present_s, rel=0.005)
    stretch = agree(tmp_path, "steady", "--from", EPOCH + 60, "--to", "2023-11-14T23:17:40+01:00")
    assert stretch["duration_s"] + stretch["gap_s"] == 200
    assert not figures("report", tmp_path, "--from", EPOCH + 120, "--to", EPOCH + 140)["gaps"]  # it begins in one


def test_until_a_restart_or_a_drain_simulate_decides_exactly_as_the_daemon_did(day):
    real = agree(day[0], "qoeua", "--to", EPOCH + 40)
    simulated = figures("simulate", day[0], "--policy", "qoeua", "--to", EPOCH + 40)
    for name in ("mean_qoe", "cloud_shares", "level_shares", "rooms_served_whole", "mean_wait_s"):
        assert simulated[name] == pytest.approx(real[name], abs=0.005)


def test_servers_and_settings_override_what_a_history_holds_and_a_plan_holds_on_it(day, tmp_path):
    stretch = day[0], "--from", EPOCH + 60, "--to", EPOCH + 80, "--policy", "qoeua"
    as_it_was = figures("simulate", *stretch)
    write_servers(tmp_path / "more.csv", [*SERVERS, server("new", 400, (0, 0.003, 600))], Settings().model())
    assert figures("simulate", *stretch, "--servers", tmp_path / "more.csv")["mean_qoe"] > 1.2 * as_it_was["mean_qoe"]
    (tmp_path / "own.toml").write_text("hold_s = 60")  # as it was, and the rest must not fall back to the defaults
    assert figures("simulate", *stretch, "--config", tmp_path / "own.toml") == as_it_was
    (tmp_path / "own.toml").write_text("[qoe]\nmaximum = 50")
    assert figures("simulate", *stretch, "--config", tmp_path / "own.toml")["mean_qoe"] > 9 * as_it_was["mean_qoe"]
    stretch = day[0], "--from", EPOCH + 8, "--to", EPOCH + 16
    sim("plan", *stretch, "--served", "80%", "--from-nothing", "--out", tmp_path / "plan.csv")
    assert [each.cost_per_hour for each in read_servers(tmp_path / "plan.csv", Settings())] == [1, 2, 3, 4, 5, 6]
    planned = figures("simulate", *stretch, "--servers", tmp_path / "plan.csv", "--policy", "qoeua")
    assert 0.8 <= planned["served_share"] / (1 - planned["cloud_shares"]["no_coverage"]) < 0.95


def test_a_reloaded_policy_and_levels_that_change_at_a_restart_are_followed(tmp_path):
    levels = [LevelSettings("low", {"cpu": 1}, 1), LevelSettings("high", {"cpu": 3}, 9)]
    with taped(tmp_path / "h") as desk:
        busy(desk, 90, 1, {30: lambda: desk.reload(policy="max-qoe"), 60: lambda: desk.start(1, levels=levels)})
    real = agree(tmp_path / "h", "as-run")
    assert (real["policies"], [*real["level_shares"]]) == (["qoeua", "max-qoe"], ["W1", "W2", "W3", "low", "high"])
    with pytest.raises(EdgeallocError, match="the levels or resources changed at 2023-11-1"):
        sim("plan", tmp_path / "h", "--served", "9%", "--out", tmp_path / "plan.csv")


def test_a_stay_over_files_is_one_stay_and_each_file_stands_alone(tmp_path):
    with taped(tmp_path, ONE) as desk:
        desk.events(join("long", "a"))
        for hour in range(3):
            desk.events([join(f"{hour}-{n}", "nowhere") for n in range(6)])
            desk.wait(3600, steps=360)
            desk.events([leave(f"{hour}-{n}") for n in range(6)])
    files = sorted(tmp_path.iterdir())
    times = [[json.loads(line)["t"] for line in gzip.decompress(path.read_bytes()).splitlines()] for path in files]
    assert len(files) == 4
    assert max(each[-1] - each[0] for each in times) <= 3600
    real = agree(tmp_path, "qoeua")
    assert (real["stays"], real["gaps"], real["changes_per_stay"]) == (19, [], 0)
    assert real["mean_qoe"] == pytest.approx(W3 / 7, rel=1e-3)
    assert agree(files[2], "qoeua")["mean_qoe"] == pytest.approx(W3 / 7, rel=1e-3)
    files[1].unlink()
    real = agree(tmp_path, "qoeua")
    assert (real["stays"], [gap["why"] for gap in real["gaps"]]) == (19, ["a file is missing or damaged"])


def test_while_the_daemon_hears_nothing_no_simulated_deadline_counts_either(tmp_path):
    with taped(tmp_path, ONE, linger_s=2) as desk:
        desk.events([join("stays", "a"), join("goes", "a"), leave("goes")])
        for _ in range(100):
            desk.engine.clock.now = desk.now = desk.now + 1
            desk.take_batch()
        desk.engine.reconnected()
        desk.wait(4, steps=8)
    assert agree(tmp_path, "qoeua")["level_shares"]["W2"] > 0.98


def test_plan_and_scale_undo_what_scale_did_and_no_outage(tmp_path):
    with taped(tmp_path / "h", [server("a", 8), server("b", 80)], server_grace_s=0) as desk:
        desk.server("b", status="parked", status_by="scale x: stopped")
        desk.events([join(f"u{n}", "a", "b") for n in range(10)])
        desk.wait(100, steps=10)
        desk.server("b", status="up", status_by="scale x: running")
        desk.wait(100, steps=10)
        desk.server("b", healthy=False)
        desk.wait(200, steps=200)
    sim("report", tmp_path / "h", "--report", tmp_path / "r.html")
    assert "raise its --spare" in (tmp_path / "r.html").read_text()
    said = sim("plan", tmp_path / "h", "--to", EPOCH + 200, "--served", "99%", "--out", tmp_path / "p.csv").stdout
    assert "Nothing needs adding" in said
    scaled = figures("simulate", tmp_path / "h", "--policy", "qoeua", "--scale", "--level", "W3", "--spare", 1)
    assert scaled["served_share"] == pytest.approx((1 + 0.4) / 2, abs=0.02)


@pytest.mark.parametrize("restart", [False, True])
def test_kept_seats_and_lingering_moves_carry_into_a_stretch(tmp_path, restart):
    with taped(tmp_path, [server("a", 70), server("b", 70)], linger_s=30) as desk:
        desk.events(join("host", "a", terms={"room": "r", "room_size": 30}))
        desk.events([join(f"{name}{n}", name) for name in "ab" for n in range(12)])
        desk.events([{"type": "move", "user": f"b{n}", "servers": []} for n in range(6)])
        desk.wait(5, steps=5)
        if restart:
            desk.start(1)
        desk.wait(80, steps=80)
    agree(tmp_path, "qoeua", "--from", EPOCH + 10)
    assert "In fact they had a server for" in sim("simulate", tmp_path, "--policy", "steady").stdout


def test_only_its_own_old_files_are_deleted(tmp_path):
    with taped(tmp_path, ONE, record_days=2) as desk:
        desk.start(1)
        desk.wait(1)
        old, recent = sorted(tmp_path.iterdir())
        (notes := tmp_path / "notes.jsonl.gz").touch()
        for path, days in ((old, 2.1), (recent, 1.9), (notes, 9)):
            os.utime(path, (0, EPOCH - days * 86_400))
        desk.start(1)
    assert [path.exists() for path in (old, recent, notes)] == [False, True, True]


def _full_disk(desk, patch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    patch.setattr(os, "fsync", fail)
    return "No space left on device"


def _disk_nearly_full_of_the_state(desk, patch):
    usage = shutil.disk_usage(".")._replace(free=99 << 20)
    patch.setattr(shutil, "disk_usage", lambda _: usage)
    return "the disk's last 100 MiB are left to the state"


def _hung_disk(desk, patch):
    patch.setattr(desk.worker, "run", lambda *_: Future())
    patch.setattr(recording, "_MOST_WAITING", 0)
    return "the disk does not keep up"


@pytest.mark.parametrize("fault", [_full_disk, _disk_nearly_full_of_the_state, _hung_disk])
def test_a_failing_disk_costs_a_marked_gap_and_no_decision(tmp_path, monkeypatch, fault):
    with taped(tmp_path / "h", ONE, state=str(tmp_path)) as desk:
        desk.events([join("stays", "a"), join("goes", "a")])
        desk.wait(10, steps=20)
        with monkeypatch.context() as patch:
            why = fault(desk, patch)
            desk.wait(1, steps=2)
            desk.events([leave("goes"), join("comes", "nowhere")])
            desk.wait(30, steps=60)
            assert (desk.recording.problem, desk.held["stays"]["level"]) == (why, "W3")
        if (write := desk.recording._writing) and not write.done():
            write.set_result(None)
        desk.wait(11, steps=22)
        assert desk.recording.problem is None
    real = agree(tmp_path / "h", "qoeua")
    assert (real["stays"], [gap["why"] for gap in real["gaps"]]) == (3, [why])
    assert real["gap_s"] == pytest.approx(31.5, abs=1)
    assert real["mean_qoe"] == pytest.approx((2 * W2 + W3) / 4, rel=0.05)
    assert len(list((tmp_path / "h").iterdir())) == 2


def test_a_folder_that_is_emptied_is_filled_again(tmp_path):
    with taped(tmp_path / "h", ONE) as desk:
        desk.events(join("u", "a"))
        shutil.rmtree(tmp_path / "h")
        desk.wait(5, steps=10)
    assert figures("report", tmp_path / "h")["mean_qoe"] == pytest.approx(W3)


def test_torn_and_foreign_files_are_passed_over_by_name(day, tmp_path):
    folder = Path(shutil.copytree(day[0], tmp_path / "h"))
    first, second = sorted(folder.iterdir())
    head = {"t": EPOCH + 5, "type": "history", "version": 1, "prefix": "edgealloc"}
    foreign = {
        "empty.jsonl.gz": b"",
        "photo.png": b"\x89PNG\0\xff",
        "trace.jsonl": b'{"t": 1, "type": "join", "user": "u", "lat": 0, "lon": 0}',
        "newer.jsonl": json.dumps(head | {"version": 2}).encode(),
        "region.jsonl": json.dumps(head | {"prefix": "west", "t": EPOCH + 999}).encode(),
        ".half-copied.gz": second.read_bytes()[:2000],
    }
    for name, content in foreign.items():
        (folder / name).write_bytes(content)
    whole = sim("report", folder, "--json")
    assert whole.stdout == sim("report", day[0], "--json").stdout
    assert all(f"{name}: passed over, since" in whole.stderr for name in foreign)
    intact = first.read_bytes()
    for damaged in (intact[: len(intact) // 2], intact[:9000] + b"\xff" * 50 + intact[9050:]):
        first.write_bytes(damaged)
        torn = sim("report", folder, "--json")
        assert f"{first.name}: " in torn.stderr
        assert 40 < json.loads(torn.stdout)["recorded"]["gap_s"] < 125
    flags = folder, "--to", EPOCH + 170
    real = figures("report", *flags)["mean_qoe"]
    assert figures("simulate", *flags, "--policy", "qoeua")["mean_qoe"] == pytest.approx(real, rel=0.02)


def test_what_a_deposed_leader_still_writes_does_not_count(tmp_path):
    with taped(tmp_path, ONE) as desk:
        desk.events(join("u", "a"))
        desk.wait(10, steps=10)
        frozen, engine = desk.recording, desk.engine
        desk.start(5)
        desk.events(join("v", "a"))
        for _ in range(4):  # it wakes, and even begins a file
            desk.wait(1500, steps=3)
            engine.clock.now = desk.now
            frozen.step()
        frozen._files.close()
    result = sim("report", tmp_path, "--json")
    assert "another daemon had taken over" in result.stderr
    assert json.loads(result.stdout)["recorded"]["mean_qoe"] == pytest.approx(W2, rel=1e-2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--from", "yesterday"], "--from: write 'yesterday' as 2026-03-01T22:00"),
        (["--from", "1h", "--to", "2h"], "--from must be before --to"),
        (["--from", "8h"], "nothing is recorded for that time; it begins at 2023-11-1"),
        (["--to", "2020-01-01"], "nothing is recorded for that time"),
    ],
)
def test_a_time_that_cannot_be_meant_is_refused(day, flags, message):
    with pytest.raises(EdgeallocError, match=message):
        sim("report", day[0], *flags)


def write_fixture(folder):
    """This wrote tests/fixtures/history-1. Never write that again: a new version gets a folder of its own."""
    with taped(folder, [*ONE, server("b", 8, labels=(("gpu", "yes"),))], linger_s=2) as desk:
        desk.events(join("ann", lat=0, lon=0))
        desk.wait(10, steps=10)
        desk.events([join(name, "a", "b", terms={"room": "r", "labels": {"gpu": "yes"}}) for name in ("bob", "cy")])
        desk.events({"type": "join", "user": "di", "anywhere": True, "terms": {"max_rtt_ms": 0, "labels": {"x": "y"}}})
        desk.wait(10, steps=10)
        desk.start(100)
        desk.server("a", status="parked")
        desk.events(leave("ann"))
        desk.wait(9.5, steps=19)


def test_a_history_of_version_1_is_read():
    folder = ROOT / "tests" / "fixtures" / "history-1"
    real = agree(folder, "qoeua")
    assert (real["stays"], real["rooms"], real["duration_s"], real["gap_s"]) == (4, 1, 30.5, 100)
    assert real["mean_qoe"] == pytest.approx((22 * W3 + 2 * 20 * W2) / (22 + 3 * 20))
    assert real["cost"] == pytest.approx(20.5 + 30.5 / 3600, abs=1e-5)
    said = json.loads(sim("report", folder, "--user", "ann", "--json").stdout)["assignments"]
    assert [(each["server"], each["level"], each["event"]) for each in said] == [
        ("a", "W3", "join of ann at gateway g"),
        (None, None, "left"),
    ]
    assert "no_match; join of di" in sim("report", folder, "--user", "di").stdout
