"""The other trainers, each as a function from a tolerance to the fitted weights."""

import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

from .timing import THREADS
from .workloads import C

MAX_ITER = 20_000
MAX_HESSIAN_COLUMNS = 2000


def weights_of(estimator, X, y, **parameters):
    def fit(tol):
        model = estimator(tol=tol, fit_intercept=False, max_iter=MAX_ITER, **parameters)
        return model.fit(X, y).coef_.ravel()

    return fit


def multicore_liblinear(workload, solver):
    from liblinear import liblinearutil

    problem = liblinearutil.problem(workload.y, sp.csr_matrix(workload.X))  # not timed

    def fit(tol):
        model = liblinearutil.train(problem, f"-s {solver} -c {C} -e {tol} -m {THREADS} -q")
        return np.ctypeslib.as_array(model.w, (model.nr_feature,)) * model.label[0]

    return fit


def glum(workload, solver):
    from glum import GeneralizedLinearRegressor

    X, y = workload.X, workload.y > 0
    parameters = {"family": "binomial", "alpha": 1 / (C * len(y)), "l1_ratio": 0, "solver": solver}

    def fit(tol):
        model = GeneralizedLinearRegressor(
            gradient_tol=tol, fit_intercept=False, max_iter=MAX_ITER, **parameters
        )
        return model.fit(X, y).coef_

    return fit


def snap_ml(workload):
    import snapml

    options = {"regularizer": 1 / C, "n_jobs": THREADS}
    if workload.loss == "logistic":
        return weights_of(snapml.LogisticRegression, workload.X, workload.y, **options)
    kind = snapml.SupportVectorMachine
    return weights_of(kind, workload.X, workload.y, loss="squared_hinge", **options)


def skglm(workload):
    from skglm import datafits, penalties, solvers

    X = workload.X.tocsc() if sp.issparse(workload.X) else workload.X  # not timed

    def fit(tol, n_rows=None):
        rows, y = (X[:n_rows], workload.y[:n_rows]) if n_rows else (X, workload.y)
        solver = solvers.LBFGS(max_iter=MAX_ITER, tol=tol)
        return solver.solve(rows, y, datafits.Logistic(), penalties.L2(1 / C / len(y)))[0]

    fit(1.0, 5000)  # compiles
    return fit


def onedal(workload, solver):
    from sklearnex.linear_model import LogisticRegression

    return weights_of(LogisticRegression, workload.X, workload.y, C=C, solver=solver)


def host_peers(workload):
    """The likeliest leader first, as those far behind it are stopped early."""
    X, y = workload.X, workload.y
    if workload.loss == "squared_hinge":
        return {
            "multi-core LIBLINEAR": multicore_liblinear(workload, 2),
            "scikit-learn liblinear": weights_of(LinearSVC, X, y, C=C),
            "Snap ML": snap_ml(workload),
        }
    peers = {}
    narrow = X.shape[1] <= MAX_HESSIAN_COLUMNS
    if narrow:
        peers["scikit-learn newton-cholesky"] = weights_of(
            LogisticRegression, X, y, C=C, solver="newton-cholesky"
        )
    peers["multi-core LIBLINEAR"] = multicore_liblinear(workload, 0)
    for solver in ("lbfgs", "liblinear"):
        peers[f"scikit-learn {solver}"] = weights_of(LogisticRegression, X, y, C=C, solver=solver)
    if narrow:  # glum forms a columns x columns matrix
        peers["glum"] = glum(workload, "irls-ls")
    if not sp.issparse(X):  # for which oneDAL's class calls scikit-learn's
        peers |= {f"oneDAL {name}": onedal(workload, name) for name in ("newton-cg", "lbfgs")}
    return peers | {"Snap ML": snap_ml(workload), "skglm": skglm(workload)}


def to_gpu(workload):
    import cupy
    import cupyx.scipy.sparse

    move = cupyx.scipy.sparse.csr_matrix if sp.issparse(workload.X) else cupy.asarray
    return move(workload.X), cupy.asarray(workload.y)


def gpu_peers(workload, X, y):
    import cuml

    if workload.loss == "logistic":
        return {"cuML": weights_of(cuml.LogisticRegression, X, y, C=C, output_type="numpy")}
    if sp.issparse(workload.X):  # its LinearSVC takes no sparse data
        return {}
    # Its squared hinge acts as if C were halved.
    return {"cuML": weights_of(cuml.LinearSVC, X, y, C=2 * C, output_type="numpy")}
