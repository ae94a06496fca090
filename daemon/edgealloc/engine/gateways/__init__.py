"""Gateways: whether they are there, the order of their events, and which users are theirs."""
