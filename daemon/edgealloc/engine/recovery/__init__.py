"""An engine from a stored state: loaded at a start, or kept up to date by a standby."""
