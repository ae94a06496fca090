"""What a trace means for capacity: `simulate`, its report, and `plan`."""
