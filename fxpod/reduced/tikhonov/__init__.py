"""Tikhonov's problem: its spectrum, the rules for λ and its posterior."""
