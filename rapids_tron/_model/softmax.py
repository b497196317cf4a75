"""The softmax loss, whose outputs are coupled.

`i` is one row of (classes, rows) tables, a vector of rows, or all. `proba` holds a row's weight
times its probabilities.
"""

from typing import Any

from numba.extending import register_jitable

from .._runtime.elementwise import choose, exp_of_negative, like, log1p
from .loss import Loss


@register_jitable
def softmax(scores: Any, proba: Any, i: Any, label: Any, weight: Any) -> Any:
    """Return row i's weighted loss. Its scores become the gradient, and `proba` is filled."""
    top = own = scores[0, i]
    for k in range(1, scores.shape[0]):
        top = choose(scores[k, i] > top, scores[k, i], top)
        own = choose(label == k, scores[k, i], own)
    total = others = like(top, 0)
    for k in range(scores.shape[0]):
        proba[k, i] = exp_of_negative(scores[k, i] - top)
        total, others = total + proba[k, i], others + choose(label == k, 0.0, proba[k, i])
    # A confident right answer has a tiny loss, which log(total) would round away.
    value, share = log1p(choose(own == top, others, total - 1.0)) + (top - own), weight / total
    for k in range(scores.shape[0]):
        proba[k, i] *= share
        scores[k, i] = choose(label == k, -others * share, proba[k, i])
    return weight * value


@register_jitable(forceinline=True)
def _split_proba(proba: Any, i: Any) -> Any:
    """The largest entry, the sum of the rest, and a total that can be divided by.

    Beside a huge cell, what rounding leaves of total - largest would outweigh all other rows.
    """
    largest = rest = like(proba[0, i], 0)
    for k in range(proba.shape[0]):
        is_larger = proba[k, i] > largest
        rest = rest + choose(is_larger, largest, proba[k, i])
        largest = choose(is_larger, proba[k, i], largest)
    return largest, rest, choose(largest > 0.0, largest + rest, 1.0)


@register_jitable(forceinline=True)
def _diagonal_entry(p: Any, split: Any) -> Any:
    largest, rest, total = split
    return p * (choose(p == largest, rest, total - p) / total)


@register_jitable
def softmax_product(scores: Any, proba: Any, i: Any) -> None:
    """Multiply row i's scores by its softmax Hessian, diag(m) - m mᵀ / Σm.

    That ignores a shift, so they are taken from the likeliest class's, and nothing cancels.
    """
    largest = origin = total = mean = like(scores[0, i], 0)
    for k in range(scores.shape[0]):
        is_larger, total = proba[k, i] > largest, total + proba[k, i]
        origin = choose(is_larger, scores[k, i], origin)
        largest = choose(is_larger, proba[k, i], largest)
    for k in range(scores.shape[0]):
        scores[k, i] -= origin
        mean = mean + proba[k, i] * scores[k, i]
    mean = mean / choose(total > 0.0, total, 1.0)
    for k in range(scores.shape[0]):
        scores[k, i] = proba[k, i] * (scores[k, i] - mean)


@register_jitable
def softmax_block_product(scores: Any, proba: Any, i: Any, n_vectors: int) -> None:
    """Multiply each class's `n_vectors` scores of row i by its entry of that Hessian's diagonal."""
    split = _split_proba(proba, i)
    for k in range(proba.shape[0]):
        curvature = _diagonal_entry(proba[k, i], split)
        for line in range(k * n_vectors, (k + 1) * n_vectors):
            scores[line, i] *= curvature


@register_jitable
def softmax_diagonal(proba: Any, i: Any) -> None:
    """Replace row i's `proba` by the diagonal of its softmax Hessian."""
    split = _split_proba(proba, i)
    for k in range(proba.shape[0]):
        proba[k, i] = _diagonal_entry(proba[k, i], split)


class Softmax(Loss):
    classifies = is_coupled = is_likelihood = can_separate = True
    derivatives = None
