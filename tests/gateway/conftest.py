import pytest

from edgealloc_sim.lab.daemon import GatewayProcess


@pytest.fixture
def start_gateway(tmp_path, stack):
    async def start(url, *flags, name="g", **settings):
        gateway = stack.enter_context(GatewayProcess(tmp_path / name, name, "--broker", url, *flags, **settings))
        await gateway.start()
        return gateway

    return start
