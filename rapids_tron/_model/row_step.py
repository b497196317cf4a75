"""What a pass does with one row's score, for NumPy, host kernels and device kernels alike."""

from typing import Any

from numba.extending import register_jitable

from .._runtime.elementwise import choose, like
from .loss import EXPECTED, LARGER


@register_jitable(forceinline=True)
def row_step(
    derivatives: Any, label: Any, weight: Any, z: Any, settings: Any, parameter: Any
) -> Any:
    """The row's weighted α, ẑ and D, and its unweighted ẑ. `settings` is one of `Loss.settings`.

    α is NaN if z is not finite, which is how a pass finds NaN or infinity in X.
    """
    y, weight = _binary_problem(label, weight, settings[0], settings[1])
    found = derivatives(y, z, parameter)
    value, gradient, observed, expected = found[0], found[1], found[2], found[-1]
    is_larger = (settings[3] == like(z, LARGER)) & (expected > observed)
    curvature = choose((settings[3] == like(z, EXPECTED)) | is_larger, expected, observed)
    return weight * value + like(z, 0) * z, weight * gradient, weight * curvature, gradient


@register_jitable(forceinline=True)
def safe_score(z: Any, weight: Any) -> Any:
    """Nothing holds the score of a row with no weight, so its loss could be infinite. NaN stays."""
    return choose(weight > like(z, 0), z, like(z, 0) * z + like(z, 1))


@register_jitable(forceinline=True)
def _binary_problem(label: float, weight: float, positive: float, class_weight: float) -> Any:
    """The target and weight that a row has for one output. A `positive` of -1 is regression."""
    one, is_positive = like(label, 1), label == positive
    if positive == -one:
        return label, weight * class_weight
    return choose(is_positive, one, -one), choose(is_positive, weight * class_weight, weight)
