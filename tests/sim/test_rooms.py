import json
from collections import Counter

from edgealloc.client import Assignment
from edgealloc.core.model import Terms
from edgealloc.settings.levels import PAPER_MODEL
from edgealloc_sim.live.audit import audit
from edgealloc_sim.live.kept_seats import KeptSeats
from tests.sim.test_experiments import rows
from tests.support import command, server, slow


def sim(folder, *arguments):
    result = command("edgealloc_sim", *arguments, cwd=folder)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@slow
def test_matches_are_served_whole_simulated_and_live(tmp_path):
    sim(tmp_path, "generate", "--scenario", "matches", "--users", 200, "--duration", 300, "--stay", 600)
    events = [json.loads(line) for line in (tmp_path / "trace.jsonl").read_text().splitlines()]
    came = Counter(
        (e["terms"]["room"], e["terms"]["room_size"]) for e in events if e["type"] == "join" and e["t"] < 300
    )
    assert {size for _, size in came} <= set(range(2, 17))
    assert 0.75 < came.total() / sum(size for _, size in came) < 0.95
    for figures in json.loads(sim(tmp_path, "simulate", "trace.jsonl", "--json", "--report", "r.html")).values():
        assert (figures["rooms"], figures["rooms_served_whole"] > 0.8) == (len(came), True)
        assert figures["qoe_of_bound"] <= 1
    assert json.loads(sim(tmp_path, "replay", "trace.jsonl", "--own-daemon", "--rate", 700, "--json"))["audit"][
        "passed"
    ]


@slow
def test_a_plan_makes_one_server_large_enough_for_a_room_from_a_table_of_visits(tmp_path):
    visits = "".join(f"u{n},{n},100,1,1,Hall A,6\n" for n in range(6))
    (tmp_path / "v.csv").write_text(f"user,start,end,lat,lon,Room,Room size\n{visits}")
    (tmp_path / "s.csv").write_text(
        "id,lat,lon,radius_m,cpu,ram,storage,bandwidth\na,1,1,99,8,8,8,8\nb,1,1,99,6,6,6,6\n"
    )
    sim(tmp_path, "generate", "--visits", "v.csv", "--servers", "s.csv")
    assert "0.0% of 1" in sim(tmp_path, "simulate", "trace.jsonl", "--policy", "qoeua")
    sim(tmp_path, "plan", "trace.jsonl", "--served", "100%", "--out", "p.csv")
    assert sorted(int(row["ram"]) for row in rows(tmp_path / "p.csv")) == [6, 12]
    assert "100.0% of 1" in sim(tmp_path, "simulate", "trace.jsonl", "--policy", "qoeua", "--servers", "p.csv")


def test_the_audit_finds_a_split_room():
    heard = [Assignment(user=n, server=n, endpoint=None, level="W1", qoe=1.604, room="r", rev=1) for n in "ab"]
    users, terms = {name: ["a", "b"] for name in "ab"}, dict.fromkeys("ab", Terms(room="r"))
    result = audit(users, {name: server(name) for name in "ab"}, PAPER_MODEL, heard, terms)
    assert result.broken == ["room r is split over a, b"]


def test_the_audit_finds_a_kept_seat_that_is_given_away():
    for at, found in ((1, ["second got a seat on s that was kept for a room"]), (61, [])):
        judge = KeptSeats(wait_s=60)
        judge.heard("member", "s", 4, Terms(room="r", room_size=3), 0)
        for user in ("first", "second"):
            judge.heard(user, "s", 4, Terms(), at)
        assert judge.broken == found


@slow
def test_keeping_seats_serves_more_rooms_whole_than_the_usual_way(tmp_path):
    sim(tmp_path, "experiment", "rooms", "--draws", 1, "--out", tmp_path)
    small = [row for row in rows(tmp_path / "rooms.csv") if row["size"] == "small"]
    assert all(0.5 < float(row["of_optimum"]) <= float(row["of_optimum_serving_as_many"]) <= 1.0001 for row in small)
    whole = {row["policy"]: float(row["served_whole"]) for row in rows(tmp_path / "rooms.csv")[4:8]}
    assert whole["qoeua"] > whole["least loaded"]
