"""Real brokers, databases and daemons on free loopback ports, for benchmarks, tests and the demo."""
