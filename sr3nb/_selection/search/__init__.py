"""The choice of alpha, kappa and the kind of refit by cross-validation.

=================== ==========================================================================
`pattern`           the search: which points to score
`race`              which candidates have lost, and how many folds are needed
`rule`              the choice among the scored candidates
`evidence`          the candidates' held-out errors, and the standard errors of their gaps
`settings`          what the user has asked for, and the grid's coordinates
`folds`, `held_out` the fits of one fold, and their errors on its test rows
`grid`, `walks`     the alphas and kappas of some rows, and the three ways to solve along them
`sources`           the choice of a form for the rows, among those of `samples` and `linked_samples`
`splits`            the default folds
`scaling`           the columns' units
=================== ==========================================================================

Here alpha and kappa are per unit of sample weight, as the estimators have them.
"""
