"""One module for each row of `fxpod.reduced.bases.BASES`."""
