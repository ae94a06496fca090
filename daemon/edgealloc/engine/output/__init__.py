"""What leaves the engine: assignments with their revs and records, errors, and the counts behind the metrics."""
