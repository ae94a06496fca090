"""Traces: their format, and making them from scenarios or from people's own tables."""
