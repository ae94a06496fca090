import asyncio
import re
import shutil
import subprocess
import sys
from urllib.parse import quote

from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import Process, listening, until
from tests.support import ROOT, join, leave, peer, require, slow, slowest
from tests.web.browser import chromium

EXAMPLES = ROOT / "docs" / "examples"
# A decoder that is short of CPU waits too, so a wait counts only if the buffer has run out.
COUNT_STALLS = "stalls = 0; video.onwaiting = () => (stalls += video.buffered.end(0) - video.currentTime < 1)"


@slowest
async def test_a_stock_player_keeps_playing_at_its_level_through_a_drain_and_a_kill():
    require((ROOT / ".venv/node_modules/hls.js").exists() and shutil.which("ffmpeg"), "hls.js or ffmpeg")
    command = sys.executable, "-u", EXAMPLES / "streaming" / "run.py"
    example = await asyncio.create_subprocess_exec(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    try:
        address = (await example.stdout.readline()).decode().split()[1]
        with chromium() as browser:

            async def plays_from(host):
                await until(lambda: browser.find_element("id", "host").text == host, host)
                await until(lambda: browser.execute_script("return video.buffered.length"), "a buffer")
                loaded = browser.execute_script("return video.buffered.end(video.buffered.length - 1)")
                await until(lambda: browser.execute_script("return video.currentTime") > loaded, "what it has sent")
                await until(lambda: browser.find_element("id", "height").text == "240", f"240 lines from {host}")

            browser.get(f"{address}&max_level=240")
            await plays_from("127.0.0.2")
            browser.execute_script(COUNT_STALLS)
            for host in ("127.0.0.3", "127.0.0.4"):
                example.stdin.write(b"\n")
                await plays_from(host)
            assert browser.execute_script("return [stalls, video.buffered.length, video.error]") == [0, 1, None]
    finally:
        example.stdin.close()
        await example.wait()


@slow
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


@slow
def test_the_chat_rooms_survive_a_drain():
    result = subprocess.run([sys.executable, EXAMPLES / "chat" / "run.py"], capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stderr
    before, after = (set(re.findall(r"on (\w+) hears (.*)", part)) for part in result.stdout.split("has drained"))
    assert before == {("north", "c1 c2 c3"), ("south", "b1 b2 b3 b4")}
    assert after == {("south", "c1 c2 c3"), ("south", "b1 b2 b3 b4")}
