"""From a table's rows to a model's readings."""
