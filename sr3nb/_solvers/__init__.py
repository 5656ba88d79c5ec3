"""The algorithms, one to a file, and the driver that combines them.

`build` turns the user's arguments into a `task.Task`. `driver` picks what a solve needs, and
`path` runs it for one lam after another. The default algorithm is `lbfgs`, which `descent` runs
and checks. `starts`, `trimming` and `multipliers` wrap it for nonconvex problems, outliers and
constraints.
"""
