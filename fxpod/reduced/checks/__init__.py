"""Whether to believe an estimate."""
