"""Tables with text and categorical columns, and their encoding as a sparse matrix.

============= =====================================================================
`columns`     one column of a pandas, polars or pyarrow table, as numbers or levels
`encoding`    the terms of a model, and the matrix that they make of a table
`fitting`     which encoding a training table gets, and the warnings about it
`partitions`  the same for a Dask frame, on the workers that hold it
============= =====================================================================

Only the estimators use this package. It imports narwhals, which comes with their extra.
"""
