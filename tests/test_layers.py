import subprocess
import sys

import pytest

import edgealloc.client
import edgealloc_sim


@pytest.mark.parametrize(
    ("module", "forbidden"),
    [
        (
            "edgealloc.core.allocator",
            ["asyncio", "edgealloc.system.errors", "edgealloc.protocol", "edgealloc.settings"],
        ),
        ("edgealloc.service.main", ["edgealloc_sim", "highspy", "matplotlib", "psycopg"]),
    ],
)
def test_imports_point_inward(module, forbidden):
    script = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert module in loaded
    assert not set(forbidden) & set(loaded)


def test_released_names_stay():
    assert {"Assignment", "Broker", "BrokerError", "EdgeallocError", "Gateway", "watch"} <= {*edgealloc.client.__all__}
    assert {"APPROACHES", "Problem", "Solution", "load_problem", "solve"} <= {*edgealloc_sim.__all__}
