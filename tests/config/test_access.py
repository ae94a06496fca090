import contextlib

import pytest

from edgealloc.client import Broker, BrokerError, EdgeallocError, Gateway, Server, watch
from edgealloc.mqtt import nats_cluster
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import until
from tests.config.site import ACCOUNTS, Site
from tests.support import CONFIG, HERE, join, one_line, peer, run, slow


@pytest.fixture
def site(tmp_path, stack):
    return Site(tmp_path, stack)


async def try_to_publish(broker, topic, payload):
    with contextlib.suppress(BrokerError):
        async with peer(broker, ()) as client:
            await client.send(topic, payload, retain=True)


@slow
async def test_each_account_can_do_its_own_part_and_no_more(kind, site, start_daemon):
    await site.start(f"{kind}.conf")
    daemon = await start_daemon(site.url, **site.login("edgealloc"))
    async with (
        peer(site.broker("edgealloc")) as everything,
        peer(site.broker("u1"), ()) as nosy,
        Gateway("g1", site.broker("g1")) as gateway,
        contextlib.aclosing(watch("u1", site.broker("u1"))) as device,
    ):
        for topic in ("edgealloc/users/u2/assignment", "edgealloc/users/+/assignment", "#", "$MQTT/sub/#"):
            with contextlib.suppress(BrokerError):
                await nosy.link.subscribe([topic])
        forbidden = [
            ("g1", "gateways/g2/events"),
            ("g1", "users/u1/assignment"),
            ("g1", "servers/s1/state"),
            ("s1", "servers/s2/state"),
            ("s1", "servers/s2/status"),
            ("s1", "servers/s1/roster"),
            ("u1", "users/u1/assignment"),
            ("u1", "gateways/u1/events"),
            ("u1", "status"),
        ]
        for account, topic in forbidden:
            await try_to_publish(site.broker(account), topic, join("forged"))
        await try_to_publish(site.broker("s1"), "servers/s1/state", {"endpoint": "own:1"})
        await gateway.join("u2", **HERE)
        await gateway.join("u1", servers=["s1"])
        while (await anext(device)).endpoint != "own:1":
            pass
        await everything.assignment("u2")
        variables = {f"EDGEALLOC_{name.upper()}": value for name, value in site.login("operator").items()}
        result = await run("edgealloc", "server", "s1", "cordon", "--broker", site.url, **variables)
        assert result.stdout == "s1 is cordoned\n", result.stderr
    assert not [message for message in everything.messages if b"forged" in message.payload]
    assert not [message for message in nosy.messages if b"u2" in message.payload]
    async with peer(site.broker("edgealloc")) as late:
        await late.assignment("u2")
        assert not [message for message in late.messages if b"forged" in message.payload]
    variables = {f"EDGEALLOC_{name.upper()}": value for name, value in site.login("edgealloc").items()}
    checked = await run("edgealloc", "check", "--connect", "--broker", site.url, cwd=site.folder, **variables)
    assert (checked.returncode, "ok    queue" in checked.stdout) == (0, True), checked.stdout
    assert (await daemon.metric("edgealloc_reconnects_total"), "bad input" in daemon.output) == (0, False)
    assert "secret-of" not in daemon.output


@slow
async def test_a_wrong_password_or_certificate_is_named(kind, site, make_daemon):
    await site.start(f"{kind}.conf", [("# require_certificate", "require_certificate"), ("# verify:", "verify:")])
    own, stranger = (
        {"cert_file": site.folder / f"{n}.pem", "key_file": site.folder / f"{n}.key"} for n in ("client", "stranger")
    )
    for url, changes, message in (
        (site.url, own | {"password": "secret-of-nobody"}, "refused the user name or password"),
        (site.url, own | {"ca_file": site.folder / "stranger-ca.pem"}, "is not trusted"),
        (site.url.replace("127.0.0.1", "localhost"), own, "is not trusted"),
        (site.url, {}, "client certificate"),
        (site.url, stranger, "client certificate"),
    ):
        daemon = make_daemon(url, **site.login("edgealloc") | changes)
        daemon.spawn()
        await until(lambda daemon=daemon, message=message: message in daemon.output, message)
        await until(lambda daemon=daemon: daemon.exit_code == 1, "the daemon to give up")
        assert "secret-of" not in daemon.output
        assert "Traceback" not in daemon.output
    await make_daemon(site.url, **site.login("edgealloc") | own).start()


@slow
async def test_a_daemon_whose_account_may_not_publish_says_so(kind, site, make_daemon):
    await site.start(f"{kind}.conf")
    daemon = make_daemon(site.url, **site.login("u1"))
    daemon.spawn()
    await until(lambda: "access rules" in daemon.output, "the complaint")
    assert not await daemon.ready()


@slow
async def test_the_shipped_cluster_forms_and_the_daemon_replicates_its_retained_messages(site, start_daemon):
    routes = [free_port() for _ in range(3)]
    peers = [(f"nats{i + 1}.example.net:6222", f"127.0.0.1:{port}") for i, port in enumerate(routes)]
    nodes = [await site.start("nats-cluster.conf", [*peers, (":6222", f":{port}")], f"n{port}") for port in routes]
    url, admin = ",".join(f"mqtts://127.0.0.1:{n.port}" for n in nodes), ",".join(n.admin_url for n in nodes)
    daemon = await start_daemon(url, nats_admin=admin, **site.login("edgealloc"))
    async with (
        Gateway("g1", site.broker("g1"), timeout=60) as gateway,
        contextlib.aclosing(watch("u1", site.broker("u1"))) as device,
    ):
        await gateway.join("u1", **HERE)
        assert (await anext(device)).level == "W3"
    await until(lambda: "replicated a NATS node's feed" in daemon.output, "the daemon to replicate")
    async with nats_cluster.connected(admin, site.broker("edgealloc")) as client:

        async def none_left():
            return all(map(nats_cluster.is_replicated, await nats_cluster.feeds(client)))

        await until(none_left, "every feed to be replicated")


@slow
async def test_a_server_reads_only_its_own_roster(kind, site, start_daemon):
    await site.start(f"{kind}.conf")
    await start_daemon(site.url, **site.login("edgealloc"))
    async with peer(site.broker("s1"), ()) as nosy, peer(site.broker("edgealloc")) as everything:
        for topic in ("edgealloc/servers/s2/roster", "edgealloc/servers/+/roster", "edgealloc/users/+/assignment"):
            with contextlib.suppress(BrokerError):
                await nosy.link.subscribe([topic])
        async with Server("s1", site.broker("s1")) as own:
            await everything.send("servers/s2/state", {"roster": True})
            await everything.events(join("theirs", "s2"))
            await everything.hear("servers/s2/roster", lambda roster: "theirs" in roster["users"])
            await everything.events(join("ours", "s1"))
            assert await own.admit("ours", 30) == "W3"
    assert not [message for message in nosy.messages if b"theirs" in message.payload]


async def test_nats_does_not_start_on_an_empty_password(site):
    for variable in ACCOUNTS.values():
        with pytest.raises(EdgeallocError, match="ended with code"):
            await site.start("nats.conf", name=variable, **{f"{variable}_PASSWORD": ""})


@pytest.mark.parametrize("password", ['abc;#"\\é', "12345"])
async def test_the_launcher_passes_a_password_on_exactly(site, password):
    await site.start("nats.conf", name="launched", G1_PASSWORD=password)
    async with peer(Broker(site.url, **site.login("g1") | {"password": password}), ()):
        pass
    with pytest.raises(BrokerError, match="password"):
        await peer(Broker(site.url, **site.login("g1") | {"password": password[:3]}), ()).__aenter__()


@pytest.mark.parametrize("password", ["", "abc #d", "$2a$11$abc"])
async def test_the_launcher_refuses_a_password_that_nats_would_change(password):
    variables = {f"{name}_PASSWORD": "fine" for name in ACCOUNTS.values()} | {"S1_PASSWORD": password}
    line = one_line(await run("edgealloc", "broker", CONFIG / "nats.conf", **variables))
    assert ("S1_PASSWORD" in line, "abc" in line) == (True, False)
