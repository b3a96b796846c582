"""Logs: readings and known inputs against time, a column or a row for each sensor."""
