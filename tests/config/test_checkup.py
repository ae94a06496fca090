import pytest

from edgealloc.settings.schema import Secret, Settings
from edgealloc.startup.checkup import check_up
from edgealloc_sim.lab.ports import free_port
from tests.config.site import Site
from tests.support import slow


def faults(findings):
    return {finding.subject: finding.text for finding in findings if finding.verdict == "FAULT"}


@pytest.mark.parametrize(
    ("line", "subject", "remedy"),
    [
        ("max_qos 0", "QoS 1", "max_qos"),
        ("retain_available false", "retain", "retain_available"),
        ("max_packet_size 65536", "largest message", "max_packet_size"),
        ("max_queued_messages 1000", "queue", "max_queued_messages"),
    ],
)
async def test_a_badly_set_broker_has_its_fault_named(start_mosquitto, line, subject, remedy):
    broker = await start_mosquitto(line, *["max_queued_messages 100000"] * (subject != "queue"))
    found = faults(await check_up(Settings(broker=broker.url)))
    assert list(found) == [subject]
    assert remedy in found[subject]


async def test_a_wrong_login_certificate_and_access_rules_are_named(kind, tmp_path, stack):
    site = Site(tmp_path, stack)
    await site.start(f"{kind}.conf")
    for user, password, authority, subject in (
        ("edgealloc", "wrong", "ca", "login"),
        ("edgealloc", "secret-of-edgealloc", "stranger-ca", "TLS"),
        ("g1", "secret-of-g1", "ca", "access rules"),
    ):
        settings = Settings(
            broker=site.url, username=user, password=Secret(password), ca_file=f"{tmp_path}/{authority}.pem"
        )
        assert list(faults(await check_up(settings))) == [subject]


@slow
async def test_the_database_is_tried_and_left_as_it_is(postgres, nats, start_daemon):
    settings = Settings(listen=f"127.0.0.1:{free_port()}", state=postgres.url)
    assert not faults(await check_up(settings))
    daemon = await start_daemon(nats.url, "--state", postgres.url)
    assert not faults(await check_up(settings))
    assert await daemon.ready()
    absent = Settings(listen=settings.listen, state=f"{postgres.url}-not")
    assert "does not exist" in faults(await check_up(absent))["database"]
