import csv

import pytest

from edgealloc.settings.schema import Settings
from edgealloc_sim.cities import load_city
from edgealloc_sim.experiments import quality, services, steadiness
from edgealloc_sim.experiments.runner import Setup
from edgealloc_sim.experiments.statistics import interval
from tests.support import EUA, command, needs_eua, slow


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_intervals_follow_students_t():
    assert interval([0, 2]) == pytest.approx((1, 12.706), abs=0.001)
    assert interval([1, 2, 3]) == pytest.approx((2, 4.303 / 3**0.5), abs=0.001)


@slow
@needs_eua
@pytest.mark.parametrize(("users", "servers"), [(200, 62), (500, 62)])
def test_the_policies_keep_their_quality_on_the_eua_data(users, servers, tmp_path):
    """One draw. `edgealloc-sim experiment quality` has ten, in five settings."""
    draw = quality.draw(Setup(load_city(EUA), Settings(), 0, 60, tmp_path, 1), (users, servers, 0))
    qoeua, max_qoe, max_served, steady = draw.values()
    assert steady["of_optimum"] >= 0.98
    assert qoeua["of_scratch"] >= 0.98
    assert abs(qoeua["served_points_over_scratch"]) <= 1
    assert qoeua["moves_per_event"] <= 0.25
    assert qoeua["changes_per_event"] <= 2
    assert max_qoe["optimum_proven"] == 1
    assert 0.998 <= max_qoe["of_optimum"] <= 1 + 1e-9
    assert max_qoe["moves_per_event"] <= 0.4
    assert max_served["served_points_over_scratch"] >= 0
    assert max_served["of_scratch"] >= 1


@slow
def test_a_set_is_seeded_says_which_city_and_goes_on_after_an_interruption(tmp_path):
    flags = "experiment", "--set", 3, "--draws", 2, "--approach", "qoeua,random", "--out", tmp_path
    assert "synthetic city" in command("edgealloc_sim", *flags).stdout
    first, kept = rows(tmp_path / "set3.csv"), next(tmp_path.glob("paper-*.jsonl"))
    lines = kept.read_text().split("\n")
    kept.write_text("\n".join(lines[:11]) + "\n" + lines[11][:30])
    assert "10 finished draws" in command("edgealloc_sim", *flags).stderr
    assert [row["total_qoe"] for row in rows(tmp_path / "set3.csv")] == [row["total_qoe"] for row in first]
    assert len(first) == 20
    assert (tmp_path / "set3.png").read_bytes().startswith(b"\x89PNG")


@slow
def test_the_online_experiment_plays_a_trace_against_the_optimum(tmp_path):
    command("edgealloc_sim", "generate", "--scenario", "mixed", "--users", 60, "--sites", 10, cwd=tmp_path)
    result = command("edgealloc_sim", "experiment", "online", "--trace", "trace.jsonl", cwd=tmp_path)
    assert "proven at 60 of 60" in result.stdout, result.stderr
    assert all(0.7 < float(row["of_optimum"]) <= 1 + 1e-9 for row in rows(tmp_path / "results" / "online.csv"))
    assert (tmp_path / "results" / "online.png").exists()


@slow
def test_splitting_costs_a_little_qoe(tmp_path):
    command("edgealloc_sim", "experiment", "regions", "--draws", 1, "--out", tmp_path)
    shares = [float(row["qoe_of_one_daemon"]) for row in rows(tmp_path / "regions.csv") if row["policy"] == "max-qoe"]
    assert 1 == shares[0] > shares[-1] > 0.9


@slow
def test_steady_is_worth_more_than_qoeua_and_undoes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(steadiness, "CITIES", [(120, 14, "mixed")])
    monkeypatch.setattr(steadiness, "PLOTTED", (120, 14, "mixed", 0))
    steadiness.run(Setup(load_city(None), Settings(), 0, 1, tmp_path, 1), draws=1)
    qoeua, _, steady, bonus = (
        {k: float(v) for k, v in row.items() if v[0].isdigit()} for row in rows(tmp_path / "steadiness.csv")
    )
    assert steady["of_optimum"] > 0.96 > qoeua["of_optimum"]
    assert steady["undone_per_stay"] < 0.03 < qoeua["undone_per_stay"]
    # Who sets the bonus asks that a newcomer be seated even by lowering a user who has just risen.
    assert bonus["undone_per_stay"] < qoeua["undone_per_stay"] / 4
    assert bonus["served_share"] > steady["served_share"]
    assert (tmp_path / "steadiness.png").exists()


def test_steady_holds_up_on_drawn_services_and_with_users_who_move(tmp_path, monkeypatch):
    for name, value in (("SITTING_S", 1500), ("MOVING_S", 200), ("MOVING_USERS", 60), ("MOVING_SITES", 10)):
        monkeypatch.setattr(services, name, value)
    setup = Setup(load_city(None), Settings(), 0, 1, tmp_path, 1)
    sitting, walking = (services.draw(setup, (case, 0)) for case in ("load 0.7", "walking"))
    assert 0.93 < sitting["steady"]["qoe_of_bound"] <= 1
    assert walking["steady"]["changes_per_stay"] < walking["max-qoe"]["changes_per_stay"]
    assert 0.2 < walking["steady, margin 20 m, min_move_m 10"]["events_sent"] < 0.7
