"""The protocol's rules around the core: messages in, records and publishes out. It does no I/O itself."""
