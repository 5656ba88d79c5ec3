"""Low-rank matrix completion.

`problem` is the entry. `tuning` chooses lam and one of the standardizations in `standardize`, and
`solver` fits sparse data without forming the matrix.
"""
