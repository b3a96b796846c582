"""The online stage: inversion, the choice of λ and checks, in NumPy and SciPy."""
