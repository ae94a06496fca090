"""Rooms: groups of users who must be on one server. rules.py says how that is kept."""
