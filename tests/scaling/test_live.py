"""`edgealloc scale` as it is used: its commands start and stop the example's service and its agent."""

import asyncio
import contextlib
import json
import shlex
import sys

import aiohttp
import psutil
import pytest

from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import Process, listening, until
from tests.support import CONFIG, command, join, leave, one_line, peer, run, slow

# Both commands. Files in its folder make it wait, or fail.
SWITCH = """\
cd "$(dirname "$0")"; name=$EDGEALLOC_SCALE_SERVER; . "./$name.env"
echo "$1 $name" >> commands
sh -c 'while [ -e "$0" ]; do sleep 0.05; done' "hang-$1-$name"
[ -e "fail-$1-$name" ] && exit 3
if [ "$1" = stop ]; then
    [ -e "$name.pids" ] && kill -9 $(cat "$name.pids")
    rm -f "$name.pids"
elif [ ! -e "$name.pids" ] && [ ! -e "dud-$name" ]; then
    setsid "$PYTHON" -m edgealloc_sim.service.box "127.0.0.1:$PORT" --name "$name" >> "$name.log" 2>&1 &
    echo $! >> "$name.pids"
    setsid "$PYTHON" -m edgealloc agent "$name" --broker "$BROKER" --heartbeat-s 1 --endpoint "127.0.0.1:$PORT" \\
        --probe "http://127.0.0.1:$PORT/healthz" >> "$name.log" 2>&1 &
    echo $! >> "$name.pids"
fi
while [ -e "linger-$1-$name" ]; do sleep 0.05; done
"""


class Fleet:
    """Three parked servers with two seats each, from the cheapest to the dearest, and their daemon."""

    def __init__(self, folder, broker, stack):
        self.folder, self.broker, self.stack, self.scalers = folder, broker, stack, 0
        self.ports = {name: free_port() for name in "abc"}
        rows = "".join(f"{name},0.24,{price},parked,x\n" for price, name in enumerate(self.ports, 1))
        (folder / "servers.csv").write_text(f"id,workers,cost_per_hour,status,label:site\n{rows}")
        (folder / "switch").write_text(SWITCH)
        (folder / "commands").touch()
        for name, port in self.ports.items():
            (folder / f"{name}.env").write_text(f"PYTHON={shlex.quote(sys.executable)} PORT={port} BROKER={broker}\n")

    def scale(self, *flags, boot_s=30):
        self.scalers += 1
        switch = {verb: shlex.join(["sh", str(self.folder / "switch"), verb]) for verb in ("start", "stop")}
        words = [sys.executable, "-m", "edgealloc", "scale", "--level", "medium", "--spare", 0, "--every-s", 0.1]
        words += ["--start", switch["start"], "--stop", switch["stop"], "--boot-s", boot_s]
        words += ["--broker", self.broker, "--http", self.daemon.http, *flags]
        process = self.stack.enter_context(Process(words, self.folder / f"scale-{self.scalers}.log"))
        process.spawn()
        return process

    @property
    def commands(self):
        return (self.folder / "commands").read_text().splitlines()

    @property
    def running(self):
        return "".join(name for name in self.ports if (self.folder / f"{name}.pids").exists())

    async def servers(self):
        status, body = await self.daemon.get("/api/servers")
        return {each["id"]: each for each in json.loads(body)} if status == 200 else {}

    async def reaches(self, name, stage):
        async def reached():
            return ((await self.servers()).get(name, {}).get("status_by") or "").endswith(stage)

        await until(reached, f"{name} to be {stage}", 60)

    async def ran(self, line, times=1):
        await until(lambda: self.commands.count(line) >= times, f"{line}, {times} times", 60)

    async def serves(self, user, name):
        """The user's assignment leads to a service that answers."""
        assignment = await self.peer.assignment(user, lambda each: each and each["server"] == name)
        await until(lambda: listening(self.ports[name]), "the service")
        async with aiohttp.request("GET", f"http://127.0.0.1:{self.ports[name]}/frame") as reply:
            assert (await reply.json())["server"] == assignment["server"]

    async def watch(self):
        while True:
            before, servers, after = self.running, await self.servers(), self.running
            assert not [name for name, each in servers.items() if each["users"] and name not in before + after]
            await asyncio.sleep(0.1)

    def switch_off(self):
        for path in (*self.folder.glob("hang-*"), *self.folder.glob("linger-*")):
            path.unlink()
        for path in self.folder.glob("*.pids"):
            for pid in path.read_text().split():
                with contextlib.suppress(psutil.NoSuchProcess):
                    psutil.Process(int(pid)).kill()


@pytest.fixture
async def fleet(tmp_path, nats, start_daemon, stack):
    """Throughout, no user may be on a server that is not running."""
    made = Fleet(tmp_path, nats.url, stack)
    stack.callback(made.switch_off)
    made.daemon = await start_daemon(nats.url, "--config", CONFIG / "http.toml", servers=tmp_path / "servers.csv")
    async with peer(nats.url) as made.peer:
        for name in made.ports:  # as their agents' wills have said
            await made.peer.send(f"servers/{name}/status", b"offline", retain=True)
        watching = asyncio.create_task(made.watch())
        yield made
        watching.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await watching


def users(*numbers):
    return [join(f"u{number}", *"abc") for number in numbers]


@slow
async def test_two_at_once_follow_the_users_and_run_each_command_once(fleet):
    port = free_port()
    await fleet.peer.events(users(1, 2, 3))
    await fleet.peer.assignment("u3")
    said = await run("edgealloc", "scale", "--level", "medium", "--spare", 0, "--dry-run", "--http", fleet.daemon.http)
    assert [line.partition(":")[0] for line in said.stdout.splitlines()[:-1]] == ["start a", "start b"]
    scalers = fleet.scale("--serve", f"127.0.0.1:{port}"), fleet.scale()
    await fleet.reaches("a", "running")
    await fleet.reaches("b", "running")
    async with aiohttp.request("GET", f"http://127.0.0.1:{port}/metrics") as reply:
        assert 'edgealloc_scale_servers_wanted_by_label{label="site",value="x"} 2.0' in await reply.text()
    await fleet.peer.events([leave("u1"), leave("u2")])
    await fleet.reaches("b", "stopped")
    await fleet.serves("u3", "a")
    assert (fleet.running, sorted(fleet.commands)) == ("a", ["start a", "start b", "stop b"])
    assert await fleet.daemon.metric("edgealloc_servers_offline") == 0
    assert all(scaler.check() for scaler in scalers)


@slow
async def test_killed_at_each_step_the_next_one_finishes_the_work(fleet):
    async def replaced(scaler, stage):
        def signed():
            return any(state.get("status_by", "").endswith(stage) for state in fleet.peer.heard("servers/a/state"))

        await until(signed, stage, 60)
        scaler.kill()
        return fleet.scale()

    (fleet.folder / "linger-start-a").touch()
    (fleet.folder / "hang-stop-a").touch()
    await fleet.peer.events(users(1))
    scaler = fleet.scale()
    await until(lambda: fleet.running and len((fleet.folder / "a.pids").read_text().split()) == 2, "a to run", 60)
    scaler.kill()  # which leaves a parked server running
    (fleet.folder / "linger-start-a").unlink()
    scaler = await replaced(fleet.scale(), "booting")
    await fleet.reaches("a", "running")
    await fleet.serves("u1", "a")
    await fleet.peer.events(leave("u1"))
    scaler = await replaced(scaler, "draining")
    await fleet.ran("stop a")
    await until(lambda: len(scaler.child.children(recursive=True)) > 3, "its guard, and the command's own children")
    hanging = scaler.child.children(recursive=True)
    scaler.kill()
    await until(lambda: not any(map(psutil.Process.is_running, hanging)), "all of them to end with it")
    (fleet.folder / "hang-stop-a").unlink()
    await fleet.peer.events(join("u2", "a"))  # who must not get the server until it has been started again
    assert (await fleet.peer.assignment("u2"))["server"] is None
    fleet.scale()
    await fleet.serves("u2", "a")
    assert (fleet.running, fleet.commands[-3:]) == ("a", ["stop a", "stop a", "start a"])


@slow
async def test_starts_that_fail_hang_or_never_come_online_are_stopped_and_so_is_a_failed_stop_again(fleet):
    for name in ("fail-start-a", "fail-stop-a", "hang-start-b", "dud-c"):
        (fleet.folder / name).touch()
    await fleet.peer.events(users(1))
    scaler = fleet.scale(boot_s=0.5)
    await fleet.ran("stop c")
    assert fleet.commands[0] == "start a"
    assert {"stop a", "start b", "stop b", "start c"} <= set(fleet.commands)
    assert all(words in scaler.output for words in ("exit code 3", "killed after 1 s", "not come online in 1 s"))
    assert (await fleet.servers())["a"]["status"] == "draining"
    await fleet.peer.events(leave("u1"))
    (fleet.folder / "fail-stop-a").unlink()
    for name, stage in zip("abc", ("stopped", "failed", "failed"), strict=True):
        await fleet.reaches(name, stage)


@slow
async def test_nothing_is_stopped_without_the_daemon_and_an_operator_has_the_last_word(fleet):
    await fleet.peer.events(users(1))
    scaler = fleet.scale("--every-s", 0.3)
    await fleet.reaches("a", "running")
    await fleet.peer.events(leave("u1"))
    await fleet.peer.cleared("u1")
    fleet.daemon.kill()
    await until(lambda: "no daemon answers" in scaler.output, "it to miss the daemon")
    await asyncio.sleep(4)  # more than ten looks
    assert fleet.commands == ["start a"]
    (fleet.folder / "hang-stop-a").touch()
    await fleet.daemon.start()
    await fleet.ran("stop a")
    await fleet.peer.send("servers/a/state", {"status": "down"})
    (fleet.folder / "hang-stop-a").unlink()
    await until(lambda: "someone else has set its status" in scaler.output and not fleet.running, "it to give way")
    assert (await fleet.servers())["a"]["status"] == "down"
    flags = "--level", "W9", "--dry-run", "--http", fleet.daemon.http
    assert "'W9' is not one of low, medium, high" in one_line(await run("edgealloc", "scale", *flags))


@pytest.mark.parametrize(
    ("flags", "error"),
    [(["--start", "true"], "give --stop a command"), (["--start", "no-such-program", "--stop", "true"], "no program")],
)
def test_a_command_that_cannot_be_run_is_told_at_once(flags, error):
    assert error in one_line(command("edgealloc", "scale", "--level", "W2", "--http", "off", *flags))
