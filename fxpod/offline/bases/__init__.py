"""One module for each row of `fxpod.reduced.model.bases.BASES`."""
