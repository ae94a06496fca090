import asyncio
import signal
import socket

import aiohttp

from edgealloc_sim.lab.process import until
from tests.config.site import Site
from tests.support import CONFIG, join, one_line, peer, run, slow


@slow
async def test_a_reload_under_load_applies_what_it_can_and_loses_nothing(nats, start_daemon, tmp_path):
    config, servers = tmp_path / "e.toml", tmp_path / "s.csv"
    config.write_text("")
    servers.write_text((CONFIG / "servers.csv").read_text())
    daemon = await start_daemon(nats.url, "--config", config, servers=servers)
    async with peer(nats.url, ["edgealloc/users/+/assignment"]) as client:
        await client.events([join("calm", "s4"), join("waits", "s5")])
        calm = await client.assignment("calm")
        config.write_text('policy = "steady"\ncloud_endpoint = "cloud:1"\nrtt_ms_per_km = 10\nlease_s = 9\n')
        servers.write_text(servers.read_text() + "s5,1,1,100,9,9,9,9,edge5\n")
        reloading, sent = asyncio.create_task(run("edgealloc", "reload", "--http", daemon.http)), 0
        while not reloading.done():
            await client.events(join(f"u{sent}", lat=0))
            await asyncio.wait([reloading], timeout=0.002)
            sent += 1
        said = " ".join(reloading.result().stdout.split())
        assert said == "applied policy, rtt_ms_per_km, cloud_endpoint servers edited 1 need a restart lease_s"
        await client.assignment("waits", lambda now: now["server"] == "s5")
        for number in (0, sent - 1):
            await client.assignment(f"u{number}", lambda now: now["endpoint"] == "cloud:1")
        status = await daemon.status()
        assert (status["users"], status["policy"], client.heard("users/calm/assignment")) == (
            sent + 2,
            "steady",
            [calm],
        )

        config.write_text("drain_rate = 99")
        servers.write_text(servers.read_text() + "s6,91,1,100,9,9,9,9,\n")
        daemon.child.send_signal(signal.SIGHUP)
        await until(lambda: "line 7, column 2" in daemon.output, "the complaint")
        assert "line 7" in one_line(await run("edgealloc", "reload", "--http", daemon.http))
        assert (await daemon.status())["policy"] == "steady"
    async with aiohttp.request("POST", f"http://{daemon.http}/api/reload", headers={"Origin": "http://x"}) as reply:
        assert reply.status == 403


async def test_systemd_is_told_when_the_daemon_is_ready(nats, make_daemon):
    name = f"edgealloc-test-{nats.port}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0{name}")
        listener.settimeout(60)
        daemon = make_daemon(nats.url)
        daemon.variables["NOTIFY_SOCKET"] = f"@{name}"
        daemon.spawn()
        while b"READY=1" not in await asyncio.to_thread(listener.recv, 1000):
            pass
        assert await daemon.ready()


@slow
async def test_a_settings_file_that_is_being_written_is_refused(nats, start_daemon, tmp_path):
    (config := tmp_path / "e.toml").write_text('cloud_endpoint = "cloud:1"')
    daemon = await start_daemon(nats.url, "--config", config)
    config.write_text("")
    assert "e.toml is empty" in one_line(await run("edgealloc", "reload", "--http", daemon.http))
    config.write_text("# defaults")
    assert "cloud_endpoint" in (await run("edgealloc", "reload", "--http", daemon.http)).stdout


async def test_an_authority_that_is_renewed_in_place_is_trusted_after_a_reload(tmp_path, stack, start_daemon):
    site = Site(tmp_path, stack)
    broker = await site.start("mosquitto.conf")
    daemon = await start_daemon(site.url, **site.login("edgealloc"))
    broker.stop()
    Site(tmp_path, stack)  # new certificates, in the same files
    await broker.start()
    await until(lambda: "is not trusted" in daemon.output, "the old authority to fail")
    assert "ca_file" in (await run("edgealloc", "reload", "--http", daemon.http)).stdout
    await until(daemon.ready, "the new one to work")
