"""Constant sources: Tikhonov regularisation, and ADMM for bounds and total variation."""
