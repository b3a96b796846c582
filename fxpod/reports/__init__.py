"""Pictures, exports and the printed report."""
