"""What a pass does with one row's score, for NumPy, host kernels and device kernels alike."""

from typing import Any

from numba.extending import register_jitable

from .._runtime.elementwise import choose, like


@register_jitable(forceinline=True)
def row_step(
    derivatives: Any, label: Any, weight: Any, z: Any, settings: Any, parameter: Any
) -> Any:
    """The row's weighted α, ẑ and D, and its unweighted ẑ. `settings` is one of `Loss.settings`.

    α is NaN if z is not finite, which is how a pass finds NaN or infinity in X.
    """
    y, weight = _binary_problem(label, weight, settings[0], settings[1])
    value, gradient, curvature = derivatives(y, z, parameter)
    return weight * value + like(z, 0) * z, weight * gradient, weight * curvature, gradient


@register_jitable(forceinline=True)
def _binary_problem(label: float, weight: float, positive: float, class_weight: float) -> Any:
    """The target and weight that a row has for one output. A `positive` of -1 is regression."""
    one, is_positive = like(label, 1), label == positive
    if positive == -one:
        return label, weight
    return choose(is_positive, one, -one), choose(is_positive, weight * class_weight, weight)
