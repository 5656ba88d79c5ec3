"""Cross-validation over alpha and kappa."""
