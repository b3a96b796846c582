"""What every method shares: observations and noise, the error budget, and diagnostics."""
