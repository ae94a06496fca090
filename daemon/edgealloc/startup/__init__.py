"""Before a daemon runs: settings from file, environment and flags, and checks of what they point at."""
