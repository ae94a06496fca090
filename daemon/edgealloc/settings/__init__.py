"""Settings: what there is (`schema`), and how file, environment and flags combine (`load`)."""
