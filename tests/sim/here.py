"""`edgealloc-sim` in the test's own process, which spares a second of imports for each command."""

import contextlib

from typer.testing import CliRunner

from edgealloc_sim.cli import app


def sim(folder, *arguments):
    """Return what it prints. What the command would end with as one line is raised as `EdgeallocError`."""
    with contextlib.chdir(folder):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout
