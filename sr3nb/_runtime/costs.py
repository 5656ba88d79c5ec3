"""The cost model, and every threshold at which a size switches the route to an answer.

Everything here changes only speed and memory: both sides of a threshold solve the same problem to
the same tolerance. A heuristic, which may change the local minimum or the subset that is found,
belongs beside the search that it steers, and not here.

Costs are nominal nanoseconds, never clock readings, so that the same input takes the same route.
Read these names as attributes of the module, since the tests move each threshold to run one problem
down both of its sides. `perf.suites.routes` measures what each special route gains.
"""

# Prices, in nanoseconds.

FLOP = 0.01  # One multiplication within a matrix product, by BLAS.
READ = 0.12  # Reading one entry of a dense matrix.
SPARSE_ENTRY = 0.7  # One stored entry, in a product with A^H A.
SPARSE_ROW = 2.0  # Starting a row in that product.
OPERATOR_ENTRY = 50.0  # Each entry in and out of a matrix-free operator, whose cost is unknown.
VECTOR_ENTRY = 8.0  # The vector arithmetic of a step, for each entry of x and of w.
LOSS_ENTRY = 6.0  # Evaluating a loss other than least squares in a step, for each row.
PYTHON_CALL = 2e4  # A product or a step that passes through Python.
DASK_ROUND = 2e7  # Scheduling one round of tasks.
DASK_ENTRY = 30.0  # Sending one entry of a vector to the workers or back.

# The steps that a well-conditioned solve takes, with a factor of H and without.

FACTORED_STEPS = 15
UNFACTORED_STEPS = 40

# Compiling the solver's loop.

COMPILE_BELOW_COST = 1e5  # For a dearer step, Python's overhead is small and threads pay.
COMPILE_AFTER_STEPS = 60_000  # By then Python's overhead has cost a process one compilation.

# Threads. With less work each, waking a thread would cost more than it saves.

SPARSE_ENTRIES_PER_THREAD = 200_000
DENSE_ENTRIES_PER_THREAD = 2_000_000
SUMMED_ENTRIES_PER_THREAD = 300_000  # For adding up the threads' results.
VECTOR_ENTRIES_PER_THREAD = 100_000
LOSS_ENTRIES_PER_THREAD = 30_000
GROUP_ENTRIES_PER_THREAD = 30_000  # A mixed model's entries each cost about a group's length.
PIXELS_PER_THREAD = 60_000
COMPLETION_THREADS_FROM_ENTRIES = 20_000  # Observed entries each cost about the rank.
SCRATCH_VECTORS = 20  # The most work vectors for one product's threads; a solve holds about 30.
THREADED_GRAM_UP_TO_COLUMNS = 2000  # Each thread fills a Gram matrix of its own: 32 MB.

# Products with A.

DENSE_KERNELS_FROM_ENTRIES = 100_000  # Below this a second pass by NumPy is free.
UNROLL_FROM_ENTRIES = 200_000  # A smaller one-hot design would not repay compiling its kernel.
UNROLL_UP_TO_WIDTH = 32  # The ones in each row of a one-hot design; each width compiles anew.
LANES_FROM_TARGETS = 5  # One pass for eight targets costs about four single ones.
PREFETCH_FROM_COLUMNS = 100_000  # Then x and its image overflow a second-level cache of 1 or 2 MB.

# Other forms of A.

DENSE_COPY_UP_TO_ENTRIES = 2e6  # 16 MB, and an SVD of a fraction of a second.
DENSE_COPY_UP_TO_PRODUCTS = 2000  # A matrix-free operator gives one column for each product.
DENSE_FROM_SHARE = 0.15  # With this share of nonzeros, a dense copy gives A^H A sooner.
DASK_GRAM_UP_TO_COLUMNS = 2000  # Each block sends back a Gram matrix: 32 MB.
DASK_GATHER_UP_TO_ENTRIES = 1e6  # An estimator's X takes 12 MB, and a round costs 30 products.
COMPRESS_FROM_ENTRIES = 1e5  # Below this, a pass over A costs less than a step's overhead.
COMPRESS_FROM_ASPECT = 4  # With fewer rows for each column, A is hardly larger than its QR factor.
DOWNDATE_UP_TO_COLUMNS = 2000  # Trimming factors a Gram matrix of this size in each turn.

# Solves with H.

FACTOR_AT_ONCE_BELOW_COST = 2e6  # No other route could save enough to notice.
FACTOR_AFTER_STEPS = 30  # A solve with fewer steps of CG has nothing to gain from a factor.
STUDY_FILL_UP_TO_COLUMNS = 2000  # A full ordering is cheap, however dense the factor looks.
BLOCKS_UP_TO_ENTRIES = 5e7  # The dense Gram matrices of fused tasks take 400 MB.
HEAVY_BLOCK_UP_TO_COLUMNS = 1500  # The preconditioner's dense block takes 40 ms to factor.

# L-BFGS.

NEWTON_BELOW_COST = 3e5  # With steps so cheap, a new factor every few steps is affordable.
FULL_MEMORY_UP_TO_UNKNOWNS = 500  # Nearly full BFGS is cheap, and copes with any conditioning.
LONG_MEMORY_UP_TO_UNKNOWNS = 2000  # Twenty pairs of vectors stay in the second-level cache.
SHORT_MEMORY_FROM_UNKNOWNS = 20_000  # Even eight pairs no longer stay there.

# Constraints and refits.

EXACT_CONSTRAINTS_UP_TO_ROWS = 1000  # The preconditioner inverts a matrix of this size.
EXACT_CONSTRAINTS_UP_TO_ENTRIES = 2e7  # It keeps those rows dense: 160 MB.
SVD_NULL_SPACE_UP_TO_COLUMNS = 400  # An SVD is cubic, but copes with any rows.
RANK_BY_GRAM_UP_TO_COLUMNS = 1500  # A pivoted factor then costs about as much as a solve by CG.
NULL_BASIS_UP_TO_ENTRIES = 2e7  # A dense basis for the refit takes 160 MB.

# The homotopy in `Problem.path`.

HOMOTOPY_PATH_FROM_LAMS = 10  # Fewer lams would not repay an inverse of H.
HOMOTOPY_PATH_FROM_COLUMNS = 200  # With fewer, L-BFGS can afford a factor for each support.
HOMOTOPY_PATH_UP_TO_COLUMNS = 2000  # The inverse takes 32 MB and a third of a second.

# Searches.

HOMOTOPY_UP_TO_SIDE = 1000  # A matrix of the size of A's shorter side is inverted for each kappa.
HOMOTOPY_LEAST_COLUMNS = 300  # A smaller working set would need more checks than it saves.
MOMENTS_UP_TO_ENTRIES = 2e7  # The Gram matrices of all the folds take 160 MB.
COORDINATE_DESCENT_FROM_KAPPA = 512  # Times the default. Under it, too many entries of x matter.
POLISH_BY_NEWTON_UP_TO_ENTRIES = 1e6  # On more, the L-BFGS loop with its threads ends a fit sooner.
HESSIAN_UP_TO_PASSES = 40  # Form a Hessian if that costs at most this many passes over A.
SPARSE_UP_TO_SHARE = 0.1  # With fewer nonzeros, a GLM search converts a dense X to CSR.
