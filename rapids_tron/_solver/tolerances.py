"""The cut-offs that come of rounding, for the fit, the searches and the standard errors alike."""

EPSILON, FLOAT32_EPSILON = 2.0**-52, 2.0**-24

# Shares of f.
NEGLIGIBLE = 1e-10
FLOAT32_LOSS = 1e-7  # the most that rounding the coefficients may cost

# The rank policy, for a matrix with a unit diagonal. It holds an eigenvalue above CLEAR to several
# digits, and products with X decide on smaller ones. Where there are no products, an eigenvalue
# under FLAT times the largest is 0.
CLEAR, FLAT = 1e-7, 1e-12


def least_pivot(precise: bool) -> float:
    """Of a Cholesky factor that stands clear of the rounding of float64's sums, or float32's."""
    return 1e-10 if precise else 3e-5


def least_variance(precise: bool) -> float:
    """The share of a second moment that its variance must have to be found by subtraction."""
    return CLEAR if precise else 1e-3


def score_rounding(n_rows: int) -> float:
    """A curvature under this share of that of its terms is only the rounding of the scores."""
    return EPSILON**2 * max(n_rows, 10_000)
