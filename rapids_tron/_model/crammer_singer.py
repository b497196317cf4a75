"""Crammer and Singer's loss, max over k of [k ≠ y] + zₖ - z_y: coupled, and not smooth.

That is the largest of Σ bₖ ([k ≠ y] + zₖ - z_y) for b in the simplex. Smoothed as the hinge is, its
b is a projection, and its Hessian diag(m) - mmᵀ / Σm, where m is the same for each class with
bₖ > 0. That is the softmax's form, so all of its products serve.
"""

from typing import Any

from numba.extending import register_jitable

from .._runtime.elementwise import anywhere, choose
from .loss import Loss


@register_jitable(error_model="numpy")
def crammer_singer(scores: Any, proba: Any, i: Any, label: Any, weight: Any, stage: Any) -> Any:
    """As `softmax`. `stage` has the (classes, rows) multipliers, and row i's place among them."""
    multipliers, row, width, is_update = stage
    n_classes, own = scores.shape[0], scores[0, i] + 0.0
    for k in range(1, n_classes):
        own = choose(label == k, scores[k, i], own)
    loss = top = 0.0 * own
    for k in range(n_classes):
        scores[k, i] = choose(label == k, 0.0, 1.0 + (scores[k, i] - own))
        proba[k, i] = (label == k) + multipliers[k, row] + scores[k, i] / width
        loss = choose(scores[k, i] > loss, scores[k, i], loss)
        top = choose(proba[k, i] > top, proba[k, i], top)
    # Michelot's projection: the threshold rises until the entries above it exceed it by 1 in all.
    threshold = 0.0 * own - 1.0
    for _ in range(n_classes):
        total = count = 0.0 * own
        for k in range(n_classes):
            is_above = proba[k, i] - top > threshold
            total, count = total + choose(is_above, proba[k, i] - top, 0.0), count + is_above
        before, threshold = threshold, (total - 1.0) / count
        if not anywhere(threshold > before):
            break
    value = 0.0 * own
    for k in range(n_classes):
        excess = proba[k, i] - top - threshold
        gradient = choose(excess > 0.0, excess, 0.0) - (label == k)
        change = gradient - multipliers[k, row]
        value = value + gradient * scores[k, i] - width * change * change / 2
        scores[k, i], proba[k, i] = weight * gradient, choose(excess > 0.0, weight / width, 0.0)
        if is_update:
            multipliers[k, row] = gradient
    return weight * (loss if is_update else value)


class CrammerSinger(Loss):
    classifies = is_coupled = has_active_set = True
    derivatives, is_smooth = None, False
