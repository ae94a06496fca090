"""The protocol's rules around the core: messages in, records and publishes out. It does no I/O itself.

`engine.py` is the one door. `gateways/` and `servers/` take what those two say, `output/` turns the core's changes
into what is stored and published, and `recovery/` makes an engine from a stored state.
"""
