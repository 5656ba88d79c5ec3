"""The cost model, and every threshold at which a size switches the route to the answer.

Nothing here may change an answer by more than the tolerance. Costs are nominal nanoseconds and
never clock readings, so that the same input takes the same route. Read these as attributes of
the module: the tests move each threshold, and run one problem down both of its sides.
"""

# Prices, in nanoseconds.

FLOP = 0.01  # of a multiplication within a matrix product, by BLAS
READ = 0.12  # of reading one entry of a dense matrix
SPARSE_ENTRY = 0.7  # of one stored entry, in a product with A^H A
SPARSE_ROW = 2.0  # of starting a row there
OPERATOR_ENTRY = 50.0  # of each entry in and out of an operator, whose true cost is unknown
VECTOR_ENTRY = 8.0  # of a step's vector arithmetic, for each entry of x and of w
LOSS_ENTRY = 40.0  # of evaluating a loss other than least squares in a step, for each row
PYTHON_CALL = 2e4  # of a product or a step that passes through Python
DASK_ROUND = 2e7  # of scheduling one round of tasks
DASK_ENTRY = 30.0  # of sending one entry of a vector to the workers or back

# The steps that a well-conditioned solve takes, with a factor of H and without.

FACTORED_STEPS = 15
UNFACTORED_STEPS = 40

# Thresholds.

COMPILE_BELOW_COST = 1e5  # of a step; above it Python's overhead is small, and threads pay
COMPILE_AFTER_STEPS = 60_000  # in one process; Python's overhead has then cost a compilation
SPARSE_ENTRIES_PER_THREAD = 200_000  # with fewer, waking a thread costs more than it saves
DENSE_ENTRIES_PER_THREAD = 2_000_000  # the same, for entries that are read in order
COMPLETION_THREADS_FROM_ENTRIES = 20_000  # the same, for entries that each cost a rank's work
DENSE_KERNELS_FROM_ENTRIES = (
    100_000  # below this a second pass is free, and NumPy needs no compiling
)
PACK_FROM_ENTRIES = 200_000  # below this the matrix stays in the cache, however it is stored
PACK_UP_TO_COLUMNS = 2**16  # whose indices fit 16 bits
UNROLL_UP_TO_WIDTH = 32  # ones in each row of a one-hot design; each width compiles anew
THREADED_GRAM_UP_TO_COLUMNS = 2000  # each thread fills a Gram matrix of its own: 32 MB
DENSE_COPY_UP_TO_ENTRIES = 2e6  # 16 MB, and an SVD of a fraction of a second
DENSE_FROM_SHARE = 0.15  # of the entries; from there BLAS forms a Gram matrix sooner from a copy
DENSE_COPY_UP_TO_PRODUCTS = 2000  # an operator gives up its entries one column a product
FILTER_UP_TO_LENGTH = 16  # of a separable kernel; beyond it the FFT is faster
SINGLE_PRECISION_FROM_POINTS = 10_000  # where the FFT of a preconditioner is bound by memory
DASK_GRAM_UP_TO_COLUMNS = 2000  # each block sends back a Gram matrix: 32 MB
COMPRESS_FROM_ENTRIES = 1e5  # below this, a pass over A costs less than a step's overhead
COMPRESS_FROM_ASPECT = 4  # rows for each column; a shorter A is hardly larger than its triangle
DOWNDATE_UP_TO_COLUMNS = 2000  # trimming factors a Gram matrix of this size in each round
FACTOR_AT_ONCE_BELOW_COST = 2e6  # no other route could save enough to notice
FACTOR_AFTER_STEPS = 30  # of CG in one solve; a solve with fewer has nothing to gain
STUDY_FILL_UP_TO_COLUMNS = 2000  # a full ordering is cheap, however dense the factor looks
BLOCKS_UP_TO_ENTRIES = 5e7  # in the tasks' dense Gram matrices: 400 MB
HEAVY_BLOCK_UP_TO_COLUMNS = 1500  # its factor takes about 40 ms
NEWTON_BELOW_COST = 3e5  # of a step; there a new factor every few steps is affordable
FULL_MEMORY_UP_TO_UNKNOWNS = 500  # nearly full BFGS is cheap, and copes with any conditioning
LONG_MEMORY_UP_TO_UNKNOWNS = 2000  # twenty pairs of vectors stay in the second-level cache
SHORT_MEMORY_FROM_UNKNOWNS = 20_000  # the history no longer stays in the second-level cache
EXACT_CONSTRAINTS_UP_TO_ROWS = 1000  # the preconditioner inverts a matrix of this size
EXACT_CONSTRAINTS_UP_TO_ENTRIES = 2e7  # and keeps the rows dense: 160 MB
SVD_NULL_SPACE_UP_TO_COLUMNS = 400  # an SVD is cubic, but copes with any rows
NULL_BASIS_UP_TO_ENTRIES = 2e7  # of a dense basis for the refit: 160 MB
# A subset search swaps among about so many if A has twice as many; from 20 times, among double.
WORKING_SET_COLUMNS = 500
FACTORED_PROPOSAL_UP_TO_SIDE = 600  # the lesser of A's two; an inverse then beats the loop in x
WHOLE_GRAM_UP_TO_PRODUCTS = 30  # with A^H A; the rows that a subset search asks for cost as much
HOMOTOPY_UP_TO_SIDE = (
    1000  # the lesser of A's two; a matrix of this size is inverted for each kappa
)
HOMOTOPY_LEAST_COLUMNS = 300  # in its working set; fewer would need more checks than they save
MOMENTS_UP_TO_ENTRIES = 2e7  # in the Gram matrices of all the folds: 160 MB
LANES_FROM_TARGETS = 5  # a pass over sparse A for eight targets costs about four single ones
HOMOTOPY_PATH_FROM_LAMS = 10  # in a path; fewer would not repay an inverse of H
HOMOTOPY_PATH_FROM_COLUMNS = (
    200  # with fewer, a factor for each support is cheap and takes fewer steps
)
HOMOTOPY_PATH_UP_TO_COLUMNS = 2000  # that inverse takes 32 MB and a third of a second
HESSIAN_UP_TO_PASSES = 40  # over the columns; coordinate descent takes so many for a Newton step
DENSE_COLUMNS_FROM_SHARE = 0.2  # of the entries; from there vector instructions beat skipping zeros
SPARSE_UP_TO_SHARE = 0.1  # of the entries; a search by Newton's steps then drops a dense X's zeros
FAR_FROM_COLUMNS = 100_000  # x and its image then overflow a second-level cache of 1 or 2 MB
TRANSPOSE_FROM_ENTRIES = 4_000_000  # of CSC; SciPy converts fewer before ours would have loaded
SCRATCH_VECTORS = 20  # that the threads of one product may hold between them; a solve has about 30
SUMMED_ENTRIES_PER_THREAD = 300_000  # of the threads' results
VECTOR_ENTRIES_PER_THREAD = 100_000  # such a strip takes about as long as waking a thread
GROUP_ENTRIES_PER_THREAD = 30_000  # of a mixed model's rows; each costs about a group's length
PIXELS_PER_THREAD = 60_000  # a step of a picture takes about a nanosecond for each
