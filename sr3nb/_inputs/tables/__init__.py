"""Tables as they come, and their encoding as a matrix.

============= =====================================================================
`text`        what a column of text holds: a factor, numbers or dates
`columns`     the columns of a pandas, polars or pyarrow table, as numbers or levels
`encoding`    the terms of a model, and the matrix that they make of a table
`fitting`     which encoding a training table gets, and the warnings about it
`partitions`  the same for a Dask frame, on the workers that hold it
============= =====================================================================

Only the estimators use this package. It imports narwhals, which comes with their extra.
"""
