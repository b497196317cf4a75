"""Plots made as scikit-learn's displays are. Needs the extra `plot`."""

from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import MaxNLocator
from sklearn.utils.validation import check_is_fitted

__all__ = ["ConvergenceDisplay", "PathDisplay"]


class ConvergenceDisplay:
    """The gradient's norm at each Newton step. After `plot`: `ax_`, `figure_` and `line_`."""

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


class PathDisplay:
    """The held-out score against C, with its spread over the folds, or else the coefficients.

    `scores` is (folds, Cs) and `coefficients` (Cs, any). After `plot`: `ax_`, `figure_`, `lines_`.
    """

    def __init__(
        self, *, Cs: Any, scores: Any, coefficients: Any, best_C: float, names: Any = None
    ) -> None:
        self.Cs, self.scores, self.coefficients = (
            np.asarray(Cs),
            np.asarray(scores),
            np.asarray(coefficients),
        )
        self.best_C, self.names = best_C, names

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, kind: str = "score", ax: Any = None, **line_options: Any
    ) -> Self:
        """From a fitted `LogisticRegressionCV` or `LinearSVCCV`."""
        check_is_fitted(estimator, "scores_")
        scores, paths = estimator.scores_, estimator.coefs_paths_
        if isinstance(scores, dict):
            scores, paths = next(iter(scores.values())), np.stack(list(paths.values()), axis=2)
        else:
            scores, paths = scores[:, 0], paths[:, 0]
        names, width = estimator.coef_names_, paths.shape[3] - bool(estimator.fit_intercept)
        is_named = paths.shape[2] == 1 and hasattr(estimator, "feature_names_in_")
        coefficients = paths.mean(axis=0)[..., :width].reshape(len(estimator.Cs_), -1)
        best_C = np.ravel(estimator.C_)[0]
        display = cls(
            Cs=estimator.Cs_,
            scores=scores,
            coefficients=coefficients,
            best_C=best_C,
            names=names if is_named else None,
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
            self.ax_.fill_between(
                Cs, mean - spread, mean + spread, alpha=0.2, color=self.lines_[0].get_color()
            )
        else:
            self.lines_ = self.ax_.semilogx(Cs, self.coefficients[order], **line_options)
            names = () if self.names is None or len(self.names) > 10 else self.names
            for line, name in zip(self.lines_, names, strict=False):
                line.set_label(name)
        self.ax_.axvline(self.best_C, color="grey", linestyle="--", label=f"C = {self.best_C:.3g}")
        self.ax_.set(xlabel="C", ylabel="Held-out score" if kind == "score" else "Coefficient")
        self.ax_.legend()
        return self
