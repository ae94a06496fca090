"""Renting only the servers that are needed: the daemon gives a look, `decider` says what to do, and `scaler` does it."""
