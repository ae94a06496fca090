"""docs/production.md, with its own commands and files. Two folders stand for the machines, and this for systemd."""

import asyncio
import getpass
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from itertools import product
from pathlib import Path

import aiohttp
import psycopg

from edgealloc.mqtt.reconnect import client_id
from edgealloc.mqtt.wire import Identity
from edgealloc_sim.lab.brokers import find_mosquitto
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.postgres import find_postgres
from edgealloc_sim.lab.process import Process, listening, until
from tests.config.site import Site
from tests.service.test_standby import is_warm
from tests.support import CONFIG, ROOT, join, link_to, peer, require, slowest
from tests.test_release import LAST, installed

PAGE = (ROOT / "docs" / "production.md").read_text()
STEPS = {int(part[0]): re.findall(r"```sh\n(.*?)```", part, re.DOTALL) for part in PAGE.split("\n## ")[1:]}
# What needs root, a terminal or the package index. tests/test_install.py covers the installation.
STAND_INS = """set -e
apt-get() { :; }; systemctl() { :; }; python3() { false; }
install() { command install $(echo "$@" | sed 's/-g mosquitto//'); }
mosquitto_passwd() { command mosquitto_passwd -b "$1" "$2" "secret-of-$2"; }
runuser() { shift 3; printf 'secret\\nsecret\\n' | PGUSER=postgres "$@"; }
"""
QUICKER = {
    r"for: \w+": "for: 1s",
    r"\[(5|10)m\]": "[3s]",
    r"\[15m\]": "[1m]",
    "scrape_interval: 15s": "scrape_interval: 250ms",
}


class Machine:
    def __init__(self, folder, stack, clone, broker_port, postgres):
        self.folder, self.stack, self.clone, self.postgres = folder, stack, clone, postgres
        self.daemon = stack.enter_context(DaemonProcess(folder))
        self.places = {
            "/etc/": f"{folder}/etc/",
            "/var/": f"{folder}/var/",
            "/opt/edgealloc/bin": str(Path(sys.executable).parent),
            "broker.example.net:8883": f"127.0.0.1:{broker_port}",
            "db.example.net": f"127.0.0.1:{postgres.port}",
            "127.0.0.1:8383": str(self.daemon.http),
        }
        for path in ("etc/mosquitto/conf.d", "etc/systemd/system", "etc/prometheus", "var/backups"):
            (folder / path).mkdir(parents=True)

    def here(self, text):
        return re.sub("|".join(map(re.escape, self.places)), lambda found: self.places[found[0]], text)

    async def shell(self, script):
        path = os.pathsep.join([str(find_postgres()), os.environ["PATH"]])
        variables = {"PGHOST": "127.0.0.1", "PGPORT": str(self.postgres.port), "EDGEALLOC_HTTP": str(self.daemon.http)}
        result = await asyncio.to_thread(
            subprocess.run,
            ["bash", "-c", STAND_INS + self.here(script)],
            cwd=self.clone,
            env=os.environ | variables | {"PATH": path},
            capture_output=True,
            text=True,
            start_new_session=True,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    async def install(self):
        await self.shell(STEPS[3][0])
        self.secrets = {"EDGEALLOC_PASSWORD": "secret-of-edgealloc", "PGPASSWORD": "secret"}
        (self.folder / "etc/edgealloc/secrets.env").write_text("".join(f"{k}='{v}'\n" for k, v in self.secrets.items()))
        self.environment, _, rest = STEPS[3][1].partition("\n")
        assert "FAULT" not in await self.say(rest.removesuffix("edgealloc status\n"))

    async def say(self, commands):
        return await self.shell(f"{self.environment}\n{commands}")

    async def restart(self, release=None):
        """As `systemctl restart` under the unit that was installed: it returns at READY=1."""
        unit = self.here((self.folder / "etc/systemd/system/edgealloc.service").read_text())
        self.daemon.stop()
        self.daemon.command = re.search("^ExecStart=(.*)", unit, re.MULTILINE)[1].split()
        name = f"edgealloc-test-{self.daemon.http.port}"
        self.daemon.variables = self.secrets | (release or {"EDGEALLOC_RECORD": f"{self.folder}/var/history"})
        self.daemon.variables |= {"NOTIFY_SOCKET": f"@{name}", "EDGEALLOC_HTTP": str(self.daemon.http)}
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.bind(f"\0{name}")
            systemd.settimeout(30)
            self.daemon.spawn()
            while not release and b"READY=1" not in await asyncio.to_thread(systemd.recv, 1000):
                pass

    async def start_prometheus(self):
        await self.shell(STEPS[5][0])
        folder, self.port = self.folder / "etc/prometheus", free_port()
        for file in folder.iterdir():
            text = file.read_text()
            for slow, quick in QUICKER.items():
                text = re.sub(slow, quick, text)
            file.write_text("global: {evaluation_interval: 250ms}\n" * (file.name == "prometheus.yml") + text)
        flags = (
            f"--config.file={folder}/prometheus.yml",
            f"--storage.tsdb.path={self.folder}/var/prometheus",
            f"--web.listen-address=127.0.0.1:{self.port}",
        )
        self.stack.enter_context(Process(["prometheus", *flags], self.folder / "prometheus.log")).spawn()
        await until(lambda: listening(self.port), "Prometheus")

    async def query(self, expression):
        url = f"http://127.0.0.1:{self.port}/api/v1/query"
        async with aiohttp.request("GET", url, params={"query": expression}) as reply:
            return (await reply.json())["data"]["result"] if reply.ok else []

    async def fires(self, name):
        firing = f'ALERTS{{alertname="Edgealloc{name}", alertstate="firing"}}'
        await until(lambda: self.query(firing), name, 60)
        return name


async def start_broker(machine, stack, port):
    await machine.shell(STEPS[1][0])
    shipped = machine.folder / "etc/mosquitto/conf.d/edgealloc.conf"
    shipped.write_text(machine.here(shipped.read_text()).replace("listener 8883", f"listener {port} 127.0.0.1"))
    debian = machine.folder / "etc/mosquitto/mosquitto.conf"
    debian.write_text(
        f"user {getpass.getuser()}\npersistence_location {machine.folder}/var/\ninclude_dir {shipped.parent}\n"
    )
    broker = stack.enter_context(Process([find_mosquitto(), "-c", debian], machine.folder / "mosquitto.log"))
    broker.spawn()
    await until(lambda: broker.check() and listening(port), "Mosquitto")
    return broker


async def cause_each_alert(leader, standby, site, broker, database):
    """Yield each alert's name once it has fired for its own cause."""
    async with peer(site.broker("edgealloc"), ()) as client:
        await client.events([join(f"far{n}", lat=0) for n in range(9)])
        yield await leader.fires("ManyInCloud")
        await client.events([{"type": "dance"}] * 50)
        yield await leader.fires("BadInput")
        await client.events(join("stuck", "s4"))
        await client.send("servers/s4/state", {"status": "draining"})
        yield await leader.fires("DrainStuck")
        for _ in range(20):
            await client.send("servers/s1/state", {"measured_load": 1})
        yield await leader.fires("UsableShareLow")
        shutil.rmtree(history := leader.folder / "var/history")
        history.touch()
        yield await leader.fires("HistoryFailing")
        for word, name in product((b"online", b"offline"), ("s1", "s2", "s3")):
            await client.send(f"servers/{name}/status", word)
        yield await leader.fires("ServersHeld")
        yield await leader.fires("ServerOffline")

        database.execute(
            """CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(1); RETURN NULL; END';
            CREATE TRIGGER slow BEFORE INSERT ON edgealloc_records EXECUTE FUNCTION slow()"""
        )
        for number in range(15_000):
            client.link.publish("edgealloc/gateways/g/events", json.dumps(join("busy", lat=number / 1e6)).encode())
        yield await leader.fires("FallingBehind")
        database.execute("DROP TRIGGER slow ON edgealloc_records")

    for number in range(1, 8):
        async with link_to(site.broker("edgealloc"), Identity(client_id("daemon", "edgealloc"), durable=True)) as twin:
            await twin.lost

        async def back(number=number):
            return await leader.daemon.metric("edgealloc_reconnects_total") >= number

        await until(back, "the reconnect")
    yield await leader.fires("BrokerFlapping")

    settings = standby.folder / "etc/edgealloc/edgealloc.toml"
    settings.write_text(settings.read_text().replace("steady", "qoeua"))
    standby.daemon.child.send_signal(signal.SIGHUP)
    yield await standby.fires("StandbyCold")
    standby.daemon.kill()
    yield await standby.fires("DaemonDown")
    broker.stop()
    yield await leader.fires("NotReady")


@slowest
async def test_the_page_gives_a_quiet_set_up_that_upgrades_and_alerts(tmp_path, tmp_path_factory, stack, postgres):
    require(shutil.which("prometheus") and find_mosquitto(), "Prometheus or Mosquitto")
    site, port = Site(tmp_path, stack), free_port()
    site.url = f"mqtts://127.0.0.1:{port}"
    (tmp_path / "config").symlink_to(CONFIG)
    first, second = machines = [Machine(tmp_path / name, stack, tmp_path, port, postgres) for name in "ab"]
    broker = await start_broker(first, stack, port)
    with psycopg.connect(postgres.url, autocommit=True) as db:
        db.execute("CREATE ROLE postgres SUPERUSER LOGIN")
    as_postgres = postgres.url.replace("edgealloc@", "postgres@")
    with psycopg.connect(as_postgres, autocommit=True) as db:
        db.execute("ALTER ROLE edgealloc RENAME TO first_user")
    await first.shell(STEPS[2][0])

    release = installed(LAST, tmp_path_factory)
    for machine in machines:
        await machine.install()
        await machine.restart(release)
        await until(first.daemon.ready, "the leader")
    async with peer(site.broker("g1"), ()) as gateway, peer(site.broker("edgealloc")) as witness:
        await gateway.events(join("u1"), "g1")
        before = await witness.assignment("u1")
        assert "wrote" in await first.say(STEPS[6][0])
        for machine in (second, first):
            await machine.restart()
            await until(lambda machine=machine: is_warm(machine.daemon), "the upgraded standby")
        assert "standing by" in await first.say("edgealloc status")
        await gateway.events(join("u2"), "g1")
        await witness.assignment("u2")
        assert all(heard == before for heard in witness.heard("users/u1/assignment"))

    await asyncio.gather(*(machine.start_prometheus() for machine in machines))
    for machine in machines:
        await until(lambda machine=machine: machine.query("count_over_time(edgealloc_ready[1m]) > 30"), "scrapes")
        assert await machine.query("count_over_time(ALERTS[4s])") == []
    with psycopg.connect(as_postgres, dbname="edgealloc", autocommit=True) as database:
        fired = {name async for name in cause_each_alert(second, first, site, broker, database)}
    assert fired == set(re.findall(r"alert: Edgealloc(\w+)", (CONFIG / "alerts.yml").read_text()))
