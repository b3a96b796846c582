"""Reducing an equation with laws of u, or with coefficients that vary in time."""
