"""The agent, which runs beside a service and speaks for its server. See docs/proxies.md."""
