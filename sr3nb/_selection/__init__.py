"""Choosing among fits: criteria and cross-validation. Nothing here needs scikit-learn."""
