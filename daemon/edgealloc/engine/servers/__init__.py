"""Servers: what they are, whether they are there, and what they are told of their users."""
