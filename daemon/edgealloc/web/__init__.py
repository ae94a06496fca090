"""The HTTP side: map, explanations, metrics and health. See docs/operations.md."""
