"""Integrating a source against the basis: by cutting cells, or by adaptive quadrature."""
