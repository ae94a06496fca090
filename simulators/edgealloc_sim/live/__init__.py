"""Playing traces against a running daemon, and judging what comes back."""
