"""The leader's dealings with the broker. session.py puts the steps in order."""
