"""Sparse dynamics that cannot blow up. Coefficients W have one row for each state."""
