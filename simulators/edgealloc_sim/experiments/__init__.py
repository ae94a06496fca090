"""Seeded experiments that write CSV files and plots. See docs/research.md."""
