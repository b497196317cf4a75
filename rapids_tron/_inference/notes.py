"""What a summary says of its figures."""

from typing import Any

import numpy as np

NOTES = {
    "penalty": "The penalty pulls the coefficients towards 0, and the errors do not include that "
    "bias: the classical ones are a posterior's, with the penalty as the prior. For tests of the "
    "usual kind, fit with no penalty.",
    "search": "The errors take the penalty that cross-validation chose as given.",
    "levels": "A level's coefficient is its difference from its column's reference level.",
    "classes": "A class's coefficients are its differences from those of the first class.",
    "missing": "The errors take the imputed means as known.",
    "class_weight": "Class weights count as information here. Prefer robust=True.",
    "own loss": "Classical errors take the loss for a negative log-likelihood. If it is none, "
    "use robust=True.",
    "not identified": "The data cannot tell the terms that are not identified from a combination "
    "of others, so their values are arbitrary.",
    "separated": "Some rows are separable, so the terms that are separated have no finite "
    "estimate. The others are those of the limit, in which these rows count for nothing.",
    "exact": "The fit is exact: it leaves no noise, so there is nothing to test against.",
    "not converged": "The fit did not converge, so the errors do not hold.",
    "far": "The coefficients are not the optimum for these rows and weights, so the errors do not "
    "hold. Pass the data that the model was fitted to, or fit with a smaller tol.",
    "repaired": "The two-way covariance had negative eigenvalues, which have been set to 0.",
    "overdispersed": "The rows vary over 1.5 times as much as this family allows, so the "
    "classical errors are too small. Prefer robust=True.",
}


def level_notes(model: Any, counts: np.ndarray, groups: dict[tuple[int, int], int]) -> list[str]:
    """Of levels with no penalty. `counts` has the rows of each coefficient's column."""
    encoding, notes = model._encoding(), []
    names = getattr(model, "feature_names_in_", range(encoding.n_columns))
    titles = [repr(names[term.column]) for term in encoding.levels]
    separated = model._training.get("separating") or []
    for (_, places), title in zip(encoding.spans(encoding.levels), titles, strict=True):
        if n := np.sum(counts[places].round() == 1):
            notes.append(f"Levels of {title} with one row, which they fit exactly: {n:,}.")
        if n := np.isin(separated, places).sum():
            notes.append(
                f"Levels of {title} with no finite estimate, as where y is always 0: {n:,}."
            )
    for (a, b), n in groups.items():
        if n > 1:
            notes.append(
                f"The levels of {titles[a]} and {titles[b]} fall into {n:,} groups that no row "
                "links, so levels of different groups cannot be compared."
            )
    return notes
