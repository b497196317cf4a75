"""The table that `summary` returns."""

import html
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _blank

NUMBERS = "coef", "std_err", "statistic", "p_value", "lower", "upper"
MAX_SHOWN_ROWS = 200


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

    def _title(self) -> str:
        kind = "Robust (HC0)" if self.robust else "Classical"
        return f"{kind} standard errors from {self.n_rows:,} rows"

    def _cells(self) -> list[list[str]]:
        letter, tail = "t" if np.isfinite(self.df) else "z", 50 * (1 - self.level)
        ends = f"{tail:.4g}%", f"{100 - tail:.4g}%"
        rows = [["", "coef", "std err", letter, "p", *ends, ""]]
        for at, label in enumerate(self.labels[:MAX_SHOWN_ROWS]):
            values = (getattr(self, name)[at] for name in NUMBERS)
            rows.append([label, *("" if v != v else f"{v:.4g}" for v in values), self.status[at]])
        return rows

    def _footer(self) -> list[str]:
        n_hidden = len(self.terms) - MAX_SHOWN_ROWS
        return [f"{n_hidden:,} more terms are in to_pandas()."] * (n_hidden > 0) + self.notes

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
