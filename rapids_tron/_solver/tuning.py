"""Values that were tuned on the benchmark's problems. They change a fit's cost, not its optimum.

Thresholds that come of rounding, and limits that only guard a loop, stand beside their code.
"""

# The plan. Up to these two, a Gram matrix beat conjugate gradient on the host.
MAX_SUMMING_PASSES, MAX_FACTORING_PASSES = 6.4, 5
# What a Newton-CG fit takes where columns are strongly correlated. It saves about one matrix.
PASSES_PER_FIT = 50
# Dual sweeps gain little from more threads than this, while passes do. Where passes are many or
# share their time with long vectors, the sweeps hold their own against twice as many.
SWEEP_THREADS = 4
LEAST_STRIDE, MAX_SAMPLE_PASSES = 4, 8  # of the sample that starts a fit of many outputs

# Direct steps.
FAST = 0.02  # a ratio between successive Newton decrements that no new matrix would repay
MAX_UPDATES = 30  # by BFGS, of one matrix
MAX_SLOW_STEPS = 6  # however dear a new matrix is, or the old one would understate the gap
ROUGH_STRIDE = 4  # a sampled matrix is of one row in so many
FAR = 0.05  # from the optimum: a Newton decrement, as a share of f

# Conjugate gradient.
HARD_STEPS = 40  # a solve that needs more is too ill-conditioned for float32, or for a diagonal
RECENTRE_STEPS = 10  # after a solve this long, the one product that finds new means repays itself
MIN_VALUES_PER_COLUMN = 10  # with fewer, centring costs as much vector work as the passes it saves
CHAIN_STEPS = 200  # on the levels' Schur complement, after which that is factored
KRONECKER_FORCING, KRONECKER_RECENTRE_STEPS = 0.2, 4
FACTOR_LIFE = 20  # passes, of the columns' Kronecker factor
CHEAP_FACTORS = 32  # passes. Dearer ones wait for a solve of half their cost, or a fit of twice

# Proximal steps.
LEAST_CG_BUDGET = 20  # products in one solve, before a matrix may take over
# Conjugate gradient ends once the part of its step that lies outside the face, measured by the
# diagonal, is so large beside its gain.
OVERSHOOT = 1.0
LONG_WITHOUT_COPY = 8  # products in one solve, which show that the columns overlap after all
LEAST_NEWCOMERS = 200  # to a working set
SHARE_LEFT = 0.003  # while columns wait outside it, a fit leaves this much of the last one's gain
INDEPENDENT = 10.0  # columns that overlap less take only a few products, and need no working set

# Continuation.
REJECTIONS = 3  # so many rejected steps are the sign of a hard margin
STAGE_RATIO, STAGE_TOL = 10, 0.03  # a stage multiplies C by this, and is solved to this `tol`

# The method of multipliers. A narrower smoothing takes fewer stages, but more steps in each: it
# narrows by the ratio of EASY_STEPS to the last stage's, within these limits.
EASY_STEPS, NARROWING = 4, (1.2, 4.0)
STAGE_SHARE, SQUARE_SHARE = 0.005, 1e3  # of the last gap and of its square, that a stage may leave
