"""Solves with H = A^H A + kappa C^H C. Private."""
