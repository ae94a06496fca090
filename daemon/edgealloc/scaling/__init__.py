"""Renting only the servers that are needed. The daemon gives a look, `decider` says what to do, `scaler` does it."""
