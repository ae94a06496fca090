"""Users who can go anywhere, in the tools around the daemon."""

import csv
import json
from collections import Counter

from edgealloc.core.model import ANYWHERE, Terms
from edgealloc.regions.routing import Region, Router, Site
from tests.support import CONFIG, run, slow


def test_regions_share_them_by_their_servers_and_keep_them():
    north = Region("north", [Site(f"n{n}", 1, n, 100) for n in range(3)])
    router = Router([north, Region("south", [Site("s", -1, 0, 100, {"gpu": "x"})])])
    assert Counter(router.route(ANYWHERE, None) for _ in range(40)) == {"north": 30, "south": 10}
    assert {router.route(ANYWHERE, "north") for _ in range(4)} == {"north"}
    assert router.route(ANYWHERE, "north", Terms(labels=(("gpu", "x"),))) == "south"


@slow
async def test_a_trace_of_them_is_planned_simulated_and_replayed(tmp_path):
    events = [{"t": n / 10, "type": "join", "user": f"u{n}", "anywhere": True} for n in range(90)]
    events += [{"t": 30, "type": "move", "user": "u0", "anywhere": True}]
    (tmp_path / "t.jsonl").write_text("\n".join(map(json.dumps, events)))

    async def simulator(command, *words):
        result = await run("edgealloc_sim", command, "t.jsonl", *words, cwd=tmp_path)
        assert (result.returncode, "#" in result.stdout) == (0, False), result.stdout + result.stderr
        return result.stdout

    await simulator("plan", "--servers", CONFIG / "servers.csv", "--served", "100%", "--out", "plan.csv")
    planned = csv.DictReader((tmp_path / "plan.csv").read_text().splitlines())
    assert sum(float(row["ram"]) // 2 for row in planned) >= 90  # seats at W1; the file has 70
    await simulator("simulate", "--servers", "plan.csv", "--report", "report.html")
    replayed = json.loads(await simulator("replay", "--servers", "plan.csv", "--own-daemon", "--rate", 500, "--json"))
    assert replayed["audit"]["passed"]
