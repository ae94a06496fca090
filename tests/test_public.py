import edgealloc.client
import edgealloc_sim
from tests.support import command


def test_released_names_stay():
    assert {"Assignment", "Broker", "BrokerError", "EdgeallocError", "Gateway", "watch"} <= {*edgealloc.client.__all__}
    assert {"Server", "Subscription"} <= {*edgealloc.client.__all__}
    assert {"APPROACHES", "Problem", "Solution", "load_problem", "solve"} <= {*edgealloc_sim.__all__}


def test_both_programs_say_their_version():
    assert command("edgealloc", "--version").stdout == command("edgealloc_sim", "--version").stdout != ""
