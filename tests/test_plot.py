import matplotlib as mpl
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import problem

from rapids_tron import LassoCV, LinearSVCCV, LogisticRegression
from rapids_tron.plot import ConvergenceDisplay, PathDisplay

mpl.use("agg")


def test_convergence():
    model = LogisticRegression().fit(*problem())
    display = ConvergenceDisplay.from_estimator(model, color="red")
    norms = display.line_.get_ydata()
    assert (len(norms), norms[-1]) == (model.n_iter_[0] + 1, model.fit_report_.gradient_norm)
    assert ConvergenceDisplay.from_estimator(model, ax=display.ax_).figure_ is display.figure_


@pytest.mark.parametrize("legacy", [True, False])
def test_path(legacy):
    model = LinearSVCCV(Cs=[1, 1e-4, 0.01], use_legacy_attributes=legacy).fit(*problem(n_classes=3))
    scores = model.scores_[0] if legacy else model.scores_[:, 0]
    (line,) = PathDisplay.from_estimator(model).lines_
    assert_allclose(line.get_xydata(), np.column_stack([model.Cs_, scores.mean(axis=0)])[[1, 2, 0]])
    assert len(PathDisplay.from_estimator(model, kind="coefficients").lines_) == 3 * 6
    with pytest.raises(ValueError, match="kind"):
        PathDisplay.from_estimator(model, kind="pie")


def test_path_over_alpha():
    model = LassoCV(alphas=7, cv=3).fit(*problem())
    display = PathDisplay.from_estimator(model)
    assert_allclose(display.lines_[0].get_ydata(), -model.mse_path_.mean(axis=1)[::-1])
    assert (display.ax_.get_xlabel(), display.best_C) == ("alpha", model.alpha_)
