"""Sharp and bounded fields."""
