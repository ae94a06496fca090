import re
import subprocess
import sys
from urllib.parse import quote

from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import Process, listening, until
from tests.support import ROOT, join, leave, peer
from tests.web.browser import chromium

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


async def test_the_browser_device_follows_its_assignment(start_daemon, tmp_path, stack):
    pages, sockets, port = free_port(), free_port(), free_port()
    serve = [sys.executable, "-m", "http.server", "-b", "127.0.0.1", "-d", EXAMPLES / "browser", pages]
    stack.enter_context(Process(serve, tmp_path / "pages.log")).spawn()
    settings = {"listen_ws": f"127.0.0.1:{sockets}", "ws_origins": f"http://127.0.0.1:{pages}"}
    await start_daemon(None, "--listen", f"127.0.0.1:{port}", **settings)
    await until(lambda: listening(pages), "the page")
    user = "<b>é" + "x" * 100
    with chromium() as browser:
        browser.get(f"http://127.0.0.1:{pages}/?user={quote(user)}&broker=ws://127.0.0.1:{sockets}/mqtt")
        async with peer(f"mqtt://127.0.0.1:{port}") as client:
            for event, words in (
                (join(user, "s1"), "s1 at W3"),
                (join(user, lat=0), "no_coverage"),
                (leave(user), "No "),
            ):
                await client.events(event)
                await until(lambda words=words: words in browser.find_element("id", "assignment").text, words)
        assert browser.find_element("id", "user").text == user
        assert not browser.get_log("browser")


def test_the_chat_rooms_survive_a_drain():
    result = subprocess.run([sys.executable, EXAMPLES / "chat" / "run.py"], capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stderr
    before, after = (set(re.findall(r"on (\w+) hears (.*)", part)) for part in result.stdout.split("has drained"))
    assert before == {("north", "c1 c2 c3"), ("south", "b1 b2 b3 b4")}
    assert after == {("south", "c1 c2 c3"), ("south", "b1 b2 b3 b4")}
