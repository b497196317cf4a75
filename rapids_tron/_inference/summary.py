"""The table that `summary` returns."""

import html
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from sklearn.utils import Bunch

from .. import _blank

NUMBERS = "coef", "std_err", "statistic", "p_value", "lower", "upper"
MAX_SHOWN_ROWS = 200
FLAT = 1e-10  # an eigenvalue of a correlation matrix, over the largest


def _printable(text: str) -> str:
    """A level's name must not break a line, or drive a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


@dataclass(repr=False, eq=False)
class Summary:
    """Coefficients with their standard errors, tests and intervals. Arrays have one entry a term.

    Attributes
    ----------
    terms : the columns' names, "city=Oslo" for a level, and "intercept"
    outputs : the class or the target of each term; None if the model has only one
    coef, std_err, statistic, p_value, lower, upper
        The statistic is z, or t if `df` is finite. All but `coef` are NaN if `status` is not "".
    status : "", "reference", "not identified" or "separated"
    covariance : shape (n_terms, n_terms); NaN between different targets
    df, level, n_rows, robust
    notes : what the figures mean for this model
    method : "classical", "HC0" to "HC3", or "clusters"
    n_clusters : the count of each clustering's
    columns : the column of X that each term belongs to
    deviance, pearson_chi2, dispersion, log_likelihood, aic : of a generalised linear model
    mean, mean_lower, mean_upper : of the rows `at`, with the ends of their intervals

    Examples
    --------
    >>> from rapids_tron import LinearRegression
    >>> X, y = [[0], [1], [2], [3]], [1, 2, 5, 6]
    >>> LinearRegression().fit(X, y).summary(X, y).std_err.round(3)
    array([0.529, 0.283])
    """

    terms: np.ndarray
    outputs: np.ndarray | None
    coef: np.ndarray
    std_err: np.ndarray
    statistic: np.ndarray
    p_value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    status: np.ndarray
    covariance: np.ndarray
    df: float
    level: float
    n_rows: int
    robust: bool
    notes: list[str]
    # A summary that was pickled with none of these still has their defaults.
    method: str = ""
    n_clusters: tuple[int, ...] = ()
    columns: np.ndarray | None = None
    deviance: float | None = None
    pearson_chi2: float | None = None
    dispersion: float | None = None
    log_likelihood: float | None = None
    aic: float | None = None
    mean: np.ndarray | None = None
    mean_lower: np.ndarray | None = None
    mean_upper: np.ndarray | None = None

    @property
    def labels(self) -> list[str]:
        """Each term, after its class or target if there are several."""
        if self.outputs is None:
            return list(self.terms)
        return [f"{output}: {term}" for output, term in zip(self.outputs, self.terms, strict=True)]

    def to_pandas(self) -> Any:
        """A DataFrame, indexed by term, or by output and term."""
        import pandas as pd

        keys = {"term": self.terms}
        keys = keys if self.outputs is None else {"output": self.outputs} | keys
        columns = {name: getattr(self, name) for name in (*NUMBERS, "status")}
        return pd.DataFrame(keys | columns).set_index(list(keys))

    def wald_test(self, *columns: str) -> Bunch:
        """The test that all the terms of these columns are 0: that a column's levels are alike.

        Returns `statistic`, `df` and `p_value`. The statistic is χ², or F if the summary's `df` is
        finite. Terms with a `status` are left out.
        """
        known = self.terms if self.columns is None else self.columns
        if not columns or set(columns) - set(known):
            raise ValueError(
                f"wald_test takes some of the columns {list(dict.fromkeys(known))[:20]}."
            )
        at = np.flatnonzero(np.isin(known, columns) & (self.status == "") & (self.std_err > 0))
        matrix = self.covariance[np.ix_(at, at)] / np.outer(self.std_err[at], self.std_err[at])
        if not len(at) or np.isnan(matrix).any():
            raise ValueError("wald_test needs terms that have standard errors, and one target.")
        values, vectors = np.linalg.eigh(matrix)
        is_kept = values > FLAT * values[-1]  # there may be fewer clusters than terms
        chi2 = np.sum((self.statistic[at] @ vectors[:, is_kept]) ** 2 / values[is_kept])
        n = int(is_kept.sum())
        if np.isfinite(self.df):
            return Bunch(statistic=chi2 / n, df=n, p_value=special.fdtrc(n, self.df, chi2 / n))
        return Bunch(statistic=chi2, df=n, p_value=special.chdtrc(n, chi2))

    def _title(self) -> str:
        kind = f"Robust ({self.method or 'HC0'})" if self.robust else "Classical"
        title = f"standard errors from {self.n_rows:,} rows"
        counts = " and ".join(f"{count:,}" for count in self.n_clusters)
        return f"Clustered {title} in {counts} clusters" if counts else f"{kind} {title}"

    def _cells(self) -> list[list[str]]:
        letter, tail = "t" if np.isfinite(self.df) else "z", 50 * (1 - self.level)
        ends = f"{tail:.4g}%", f"{100 - tail:.4g}%"
        rows = [["", "coef", "std err", letter, "p", *ends, ""]]
        labels = self.labels
        for at in range(len(labels))[:MAX_SHOWN_ROWS]:
            label = _printable(labels[at])
            values = (getattr(self, name)[at] for name in NUMBERS)
            rows.append([label, *("" if v != v else f"{v:.4g}" for v in values), self.status[at]])
        return rows

    def _footer(self) -> list[str]:
        n_hidden = len(self.terms) - MAX_SHOWN_ROWS
        lines = [f"{n_hidden:,} more terms are in to_pandas()."] * (n_hidden > 0)
        if self.deviance is not None:
            fit = f"Deviance {self.deviance:.8g}, dispersion {self.dispersion:.4g}"
            lines.append(f"{fit}, AIC {self.aic:.8g}.")
        return lines + self.notes

    def __repr__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                [label.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), status]
            ).rstrip()
            for label, *numbers, status in rows
        ]
        return "\n".join([self._title(), *lines, *(textwrap.fill(n, 100) for n in self._footer())])

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        head, *rows = self._cells()
        body = "".join(f"<tr>{tagged('th', row[:1])}{tagged('td', row[1:])}</tr>" for row in rows)
        return (
            f"<table>{tagged('caption', [self._title()])}<thead><tr>{tagged('th', head)}</tr>"
            f"</thead><tbody>{body}</tbody></table>{tagged('p', self._footer())}"
        )

    def __reduce__(self) -> Any:
        return _blank, ("Summary",), vars(self)
