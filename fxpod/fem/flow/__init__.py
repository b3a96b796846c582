"""Advection, dispersion, and their stabilisation by SUPG."""
