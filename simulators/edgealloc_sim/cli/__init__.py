"""The `edgealloc-sim` command."""

from edgealloc.cli.common import make_app, run_app

from . import planning, research, traffic

__all__ = ["main"]

app = make_app("Simulate users for edgealloc, plan capacity, compare approaches, and measure the daemon.")
for _command in (
    traffic.demo,
    traffic.example,
    traffic.generate,
    planning.simulate,
    planning.report,
    planning.plan,
    traffic.replay,
    research.solve,
    research.experiment,
    research.bench,
):
    app.command()(_command)


def main() -> None:
    run_app(app, "edgealloc-sim")
