"""The measurements that outlast a term as leader."""

from prometheus_client import CollectorRegistry, Counter, Histogram

_SECONDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Timings:
    """The daemon's histograms and counters for Prometheus."""

    def __init__(self) -> None:
        registry = self.registry = CollectorRegistry()
        self.decision = Histogram(
            "edgealloc_decision_seconds", "Time to decode and decide one batch.", buckets=_SECONDS, registry=registry
        )
        self.commit = Histogram(
            "edgealloc_commit_seconds", "Time to commit one batch.", buckets=_SECONDS, registry=registry
        )
        self.reconnects = Counter("edgealloc_reconnects", "Broker connections after the first.", registry=registry)
