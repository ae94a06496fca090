import re
import subprocess
import sys

from tests.support import ROOT

EXAMPLES = ROOT / "docs" / "examples"


def test_no_player_is_refused_and_none_stalls_through_the_drain():
    result = subprocess.run(
        [sys.executable, EXAMPLES / "streaming" / "run.py"], capture_output=True, text=True, timeout=200
    )
    assert result.returncode == 0, result.stderr
    rows = r"(\w+) (W\d) +(\d+) kbit/s +stalled (\S+) s +refused (\d+)"
    up, drained, killed = (re.findall(rows, part) for part in result.stdout.split("\n\n")[1:])
    assert [{row[0] for row in rows} for rows in (up, drained, killed)] == [
        {"north", "east", "south"},
        {"east", "south"},
        {"south"},
    ]
    assert {(level, rate) for _, level, rate, *_ in up} == {("W1", "400"), ("W2", "1200"), ("W3", "3000")}
    assert {(stalled, refused) for *_, stalled, refused in drained} == {("0.0", "0")}
    assert {refused for *_, refused in killed} == {"0"}
