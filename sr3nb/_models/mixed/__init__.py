"""Linear mixed models that choose their fixed and random effects.

`design` scales the data and lays out the parameters, `likelihood` evaluates the likelihood, and
`scoring` maximises it. `relaxation` adds the SR3 penalty, whose fits propose sets of effects, and
`selection` chooses among those by the extended BIC.
"""
