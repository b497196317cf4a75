"""Plots made as scikit-learn's displays are. Needs the extra `plot`."""

from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import MaxNLocator
from sklearn.utils.validation import check_is_fitted

__all__ = ["CoefficientDisplay", "ConvergenceDisplay", "PathDisplay"]


class ConvergenceDisplay:
    """The gradient's norm at each Newton step. After `plot`: `ax_`, `figure_` and `line_`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from rapids_tron import LogisticRegression
    >>> model = LogisticRegression().fit(*load_iris(return_X_y=True))
    >>> ConvergenceDisplay.from_estimator(model).ax_.get_xlabel()
    'Newton step'
    """

    def __init__(self, *, gradient_norms: Any, name: str | None = None) -> None:
        self.gradient_norms, self.name = gradient_norms, name

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, ax: Any = None, name: str | None = None, **line_options: Any
    ) -> Self:
        check_is_fitted(estimator, "fit_report_")
        report = estimator.fit_report_
        norms = [
            *(step.gradient_norm for step in report.history if step.accepted),
            report.gradient_norm,
        ]
        return cls(gradient_norms=np.array(norms), name=name or type(estimator).__name__).plot(
            ax, **line_options
        )

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        self.ax_ = ax or plt.subplots()[1]
        self.figure_ = self.ax_.figure
        options = {"marker": "o", "label": self.name} | line_options
        self.line_ = self.ax_.semilogy(self.gradient_norms, **options)[0]
        self.ax_.set(xlabel="Newton step", ylabel="Gradient norm")
        self.ax_.xaxis.set_major_locator(MaxNLocator(integer=True))
        if options["label"]:
            self.ax_.legend()
        return self


def _path_over_C(estimator: Any) -> tuple[np.ndarray, np.ndarray]:
    scores, paths = estimator.scores_, estimator.coefs_paths_
    if isinstance(scores, dict):  # the older layout has l1_ratio after C, or not at all
        scores = np.atleast_3d(next(iter(scores.values())))
        paths = np.stack(list(paths.values()), -2)
        paths = paths.reshape(*scores.shape, *paths.shape[-2:])
        scores, paths = scores.swapaxes(1, 2), paths.swapaxes(1, 2)
    line = scores.sum(axis=0).max(axis=1).argmax()
    coefficients = paths[:, line].mean(axis=0)[..., : len(estimator.coef_names_)]
    return scores[:, line], coefficients.reshape(len(coefficients), -1)


class PathDisplay:
    """The held-out score against C or alpha, with its spread, or else the coefficients.

    `scores` is (folds, Cs) and `coefficients` (Cs, any). After `plot`: `ax_`, `figure_`, `lines_`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from rapids_tron import LassoCV
    >>> search = LassoCV().fit(*load_diabetes(return_X_y=True))
    >>> len(PathDisplay.from_estimator(search, kind="coefficients").lines_)
    10
    """

    def __init__(
        self,
        *,
        Cs: Any,
        scores: Any,
        coefficients: Any,
        best_C: float,
        names: Any = None,
        label: str = "C",
    ) -> None:
        self.Cs = np.asarray(Cs)
        self.scores = np.asarray(scores)
        self.coefficients = np.asarray(coefficients)
        self.best_C, self.names, self.label = best_C, names, label

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, kind: str = "score", ax: Any = None, **line_options: Any
    ) -> Self:
        """From any fitted estimator that cross-validates, at the `l1_ratio` that it chose."""
        check_is_fitted(estimator)
        if path := vars(estimator).get("_path"):
            label, (values, scores, coefficients) = "alpha", path.values()
        else:
            check_is_fitted(estimator, "scores_")
            label, values, (scores, coefficients) = "C", estimator.Cs_, _path_over_C(estimator)
        names = estimator.coef_names_
        is_named = coefficients.shape[1] == len(names) and hasattr(estimator, "feature_names_in_")
        display = cls(
            Cs=values,
            scores=scores,
            coefficients=coefficients,
            best_C=np.ravel(getattr(estimator, f"{label}_"))[0],
            names=names if is_named else None,
            label=label,
        )
        return display.plot(ax, kind=kind, **line_options)

    def plot(self, ax: Any = None, *, kind: str = "score", **line_options: Any) -> Self:
        if kind not in ("score", "coefficients"):
            raise ValueError(f"kind must be 'score' or 'coefficients', not {kind!r}.")
        self.ax_ = ax or plt.subplots()[1]
        self.figure_, order = self.ax_.figure, np.argsort(self.Cs)
        Cs = self.Cs[order]
        if kind == "score":
            mean, spread = self.scores.mean(axis=0)[order], self.scores.std(axis=0)[order]
            self.lines_ = self.ax_.semilogx(Cs, mean, **{"marker": "o"} | line_options)
            colour = self.lines_[0].get_color()
            self.ax_.fill_between(Cs, mean - spread, mean + spread, alpha=0.2, color=colour)
        else:
            self.lines_ = self.ax_.semilogx(Cs, self.coefficients[order], **line_options)
            names = () if self.names is None or len(self.names) > 10 else self.names
            for line, name in zip(self.lines_, names, strict=False):
                line.set_label(name)
        legend = f"{self.label} = {self.best_C:.3g}"
        self.ax_.axvline(self.best_C, color="grey", linestyle="--", label=legend)
        y_label = "Held-out score" if kind == "score" else "Coefficient"
        self.ax_.set(xlabel=self.label, ylabel=y_label)
        self.ax_.legend()
        return self


class CoefficientDisplay:
    """The coefficients of a `Summary`, each with its interval.

    After `plot`: `ax_`, `figure_` and `errorbar_`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from rapids_tron import LinearRegression
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> display = CoefficientDisplay.from_estimator(LinearRegression().fit(X, y), X, y, top=3)
    >>> [label.get_text() for label in display.ax_.get_yticklabels()]
    ['bmi', 'bp', 's5']
    """

    def __init__(self, *, summary: Any) -> None:
        self.summary = summary

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        top: int = 30,
        ax: Any = None,
        **summary_options: Any,
    ) -> Self:
        """`summary_options` go to the estimator's `summary`."""
        summary = estimator.summary(X, y, sample_weight, **summary_options)
        return cls(summary=summary).plot(ax, top=top)

    def plot(self, ax: Any = None, *, top: int = 30, **errorbar_options: Any) -> Self:
        """The `top` terms with the largest |z|, in the table's order. No intercept is shown."""
        table, labels = self.summary, self.summary.labels
        shown = np.flatnonzero((table.status == "") & (table.terms != "intercept"))
        shown = np.sort(shown[np.argsort(-abs(table.statistic[shown]))[:top]])
        size = 6.4, 1.2 + 0.25 * len(shown)
        self.ax_ = ax or plt.subplots(figsize=size, layout="constrained")[1]
        self.figure_, places = self.ax_.figure, np.arange(len(shown))
        reach = (table.upper - table.coef)[shown]
        options: dict[str, Any] = {"fmt": "o"} | errorbar_options
        self.errorbar_ = self.ax_.errorbar(table.coef[shown], places, xerr=reach, **options)
        self.ax_.axvline(0, color="grey", linestyle="--")
        self.ax_.set_yticks(places, [labels[at] for at in shown], parse_math=False)
        self.ax_.set_ylim(len(shown) - 0.5, -0.5)
        self.ax_.set_xlabel(f"Coefficient, with its {100 * table.level:.4g}% interval")
        return self
