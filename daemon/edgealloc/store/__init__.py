"""Durable state: one table of (kind, key, JSON value), in SQLite or PostgreSQL. See docs/state.md."""
