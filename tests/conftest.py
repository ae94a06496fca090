import contextlib
import os
from uuid import uuid4

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings

from edgealloc_sim.lab.brokers import BrokerProcess, find_mosquitto
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.postgres import PostgresProcess, find_postgres
from edgealloc_sim.lab.rabbitmq import RabbitProcess, find_rabbitmq
from tests.support import CONFIG, require

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


# The tests start hundreds of processes, in each of which idle BLAS threads would spin for a while.
os.environ["OPENBLAS_NUM_THREADS"] = "1"


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not any(mark.kwargs for mark in item.iter_markers("slow")))


@pytest.fixture(autouse=True)
def _no_settings_from_outside(monkeypatch):
    for name in [name for name in os.environ if name.startswith("EDGEALLOC_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def usual_ports(tmp_path_factory):
    """Demos take the usual ports if they look free, so two must not start at once."""
    with FileLock(tmp_path_factory.getbasetemp().parent / "demo.lock"):
        yield


@pytest.fixture
def stack():
    with contextlib.ExitStack() as processes:
        yield processes


@pytest.fixture(params=["nats", "mosquitto"])
def kind(request):
    if request.param == "mosquitto":
        require(find_mosquitto(), "Mosquitto")
    return request.param


@pytest.fixture
async def broker(kind, tmp_path, stack):
    process = stack.enter_context(BrokerProcess(kind, tmp_path / "broker"))
    await process.start()
    return process


@pytest.fixture
async def nats(tmp_path, stack):
    """For tests in which the kind of broker makes no difference."""
    process = stack.enter_context(BrokerProcess("nats", tmp_path / "broker"))
    await process.start()
    return process


@pytest.fixture
def rabbit(tmp_path, stack):
    require(find_rabbitmq(), "RabbitMQ")
    return stack.enter_context(RabbitProcess(tmp_path / "rabbit"))


@pytest.fixture
def start_mosquitto(tmp_path, stack):
    """Stock Mosquitto, with these further lines."""

    async def start(*lines):
        require(find_mosquitto(), "Mosquitto")
        process = stack.enter_context(BrokerProcess("stock-mosquitto", tmp_path / uuid4().hex[:8]))
        process.config += "".join(f"{line}\n" for line in lines)
        await process.start()
        return process

    return start


@pytest.fixture
def make_daemon(tmp_path, stack):
    def make(url, *flags, servers=CONFIG / "servers.csv", **options):
        flags = ["--broker", url, *flags] if url else list(flags)
        flags += ["--servers", servers] if servers else []
        return stack.enter_context(DaemonProcess(tmp_path / uuid4().hex[:8], *flags, **options))

    return make


@pytest.fixture
def start_daemon(make_daemon):
    async def start(*arguments, **options):
        daemon = make_daemon(*arguments, **options)
        await daemon.start()
        return daemon

    return start


@pytest.fixture
async def postgres(stack):
    require(find_postgres(), "PostgreSQL")
    process = stack.enter_context(PostgresProcess())
    await process.start()
    return process
