"""A deterministic fault simulation: the real daemon and clients, on a simulated clock, broker and disk.

A seed chooses the traffic and the faults, so a history that fails replays exactly. See docs/state.md.
"""
