"""Linear mixed models: the likelihood, its relaxed fit, and the choice of effects."""
