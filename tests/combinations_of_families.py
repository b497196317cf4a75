"""The draws of `combinations` for generalised linear models, with offsets.

cvxpy cannot state most of these. The deviance is statsmodels', and SciPy tries to lower it from the
fit's coefficients, which also tests a local minimum where the loss is not convex.
"""

import functools
import warnings

import numpy as np
from combinations import MAX_PASSES, SCORE_ERROR, Draw, Truth
from scipy.optimize import minimize
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import rapids_tron as rt

LINKS = {"log": links.Log, "identity": links.Identity, "logit": links.Logit}
LINKS |= {"probit": links.Probit, "cloglog": links.CLogLog}
FAMILIES = {
    "normal": families.Gaussian,
    "poisson": families.Poisson,
    "gamma": families.Gamma,
    "inverse.gaussian": families.InverseGaussian,
    "tweedie (1.5)": functools.partial(families.Tweedie, var_power=1.5),
    "negative.binomial (0.5)": functools.partial(families.NegativeBinomial, alpha=0.5),
    "binomial": families.Binomial,
}
PAIRS = [(family, link) for family in list(FAMILIES)[:-1] for link in ("log", "identity")]
PAIRS += [("binomial", link) for link in ("logit", "probit", "cloglog")]
WITH_ZEROS = "poisson", "tweedie (1.5)", "negative.binomial (0.5)"


class FamilyDraw(Draw):
    def _draw_loss(self):
        self.family, self.link = self.one_of(*PAIRS)
        return "deviance"

    def _draw_rows(self):
        super()._draw_rows()
        random, z = self.random, self.signal[:, 0] / 4
        if self.maybe("offset=", 0.5):
            z = z + (offset := random.uniform(0, 1, len(z)))
            self.offset = offset
        mean = np.exp(z) if self.link == "log" else 8 + 2 * np.tanh(z)
        if self.family == "binomial":
            self.y = 1.0 * (3 * z + random.logistic(size=len(z)) > 0)
            self.y[:2] = 0, 1
        elif self.family in WITH_ZEROS:
            self.y = random.poisson(mean) + (np.arange(len(z)) == 0) * 1.0
        else:
            self.y = mean * random.gamma(8, 1 / 8, len(z))

    def _draw_uneven_rows(self):
        has_counts = self.link == "log" and self.family != "normal"
        if has_counts and self.county is not None and self.maybe("huge levels", 0.5):
            self.y = self.y * np.where(self.county % 3, self.one_of(1e4, 1e7, 1e10), 1)

    def _draw_penalty(self):
        super()._draw_penalty()
        self.options.pop("penalized_intercept", None)
        self.options["fit_intercept"] |= self.link == "identity" and self.family != "normal"

    def model(self):
        weight = self.n_rows if self.weights is None else self.weights.sum()
        return rt.GeneralizedLinearRegressor(
            family=self.family,
            link=self.link,
            alpha=1 / (self.C * weight),
            l1_ratio=self.l1_ratio,
            backend=self.place if self.place in ("gpu", "mixed") else "cpu",
            **self.options,
        )


class FamilyTruth(Truth):
    def __init__(self, draw):
        super().__init__(draw)
        self.family = FAMILIES[draw.family](LINKS[draw.link]())
        self.strength = self.factors / draw.C

    def means(self, w):
        scores = self.X @ w + np.ravel(self.offset)
        return self.family.link.inverse(
            scores.clip(-600 if self.draw.link == "log" else None, np.inf)
        )

    def smooth(self, w):
        """The objective without its L1 part, and the gradient."""
        family, mean, y = self.family, self.means(w), self.y
        if self.draw.family != "normal" and self.draw.link == "identity":
            if mean.min() < 0 or not mean[y > 0].all():
                return np.inf, 0 * w
            mean = mean.clip(1e-100)  # a count of 0 may have a mean of 0
        ridge = self.strength * (1 - self.draw.l1_ratio) * self.scales**2 * w
        slopes = family.link.inverse_deriv(self.X @ w + np.ravel(self.offset)) * (mean - y)
        gradient = self.X.T @ np.nan_to_num(self.weights * slopes / family.variance(mean)) + ridge
        return (family.deviance(y, mean, self.weights) + ridge @ w) / 2, gradient

    def slopes(self, z):
        mean = self.family.link.inverse(z)
        return (
            self.family.link.inverse_deriv(z)
            * (mean - self.y[:, None])
            / self.family.variance(mean)
        )

    def value(self, w):
        w = w.ravel()
        return self.smooth(w)[0] + self.draw.l1_ratio * self.strength @ abs(self.scales * w)

    def least_from(self, w):
        """By L-BFGS-B on the positive and negative parts of the standardised coefficients."""
        units, n = np.diag(self.back), len(w)
        l1 = np.tile(self.draw.l1_ratio * self.strength * self.scales * units, 2)

        def objective(parts):
            value, gradient = self.smooth(self.back @ (parts[:n] - parts[n:]))
            return np.fmin(value, np.inf) + l1 @ parts, l1 + np.append(
                own := self.back.T @ gradient, -own
            )

        u, ends = np.linalg.solve(self.back, w), np.r_[self.upper / units, -self.lower / units]
        found = minimize(
            objective,
            np.r_[u, -u].clip(0, ends),
            jac=True,
            bounds=[(0, end) for end in ends],
            options={"ftol": 1e-14, "gtol": 1e-12, "maxiter": 500},
        )
        return found.fun

    def margins(self):
        X, y = self.X, self.y
        if self.draw.family == "binomial":
            return (2 * y[:, None] - 1) * X, X[:0]
        return -X[(y == 0) & (self.draw.link == "log")], X[y > 0]


def faults(draw):
    """What is wrong with the draw's fit; and the count of its passes."""
    model, messages = draw.fit()
    w, report = np.append(model.coef_, model.intercept_).astype(float), model.fit_report_
    with warnings.catch_warnings(action="ignore"):
        truth = FamilyTruth(draw)
        value, least, is_separated = truth.value(w), truth.least_from(w), truth.is_separated()
        plain = np.full(len(truth.y), np.average(truth.y, weights=truth.weights))
        at_mean = truth.family.deviance(truth.y, plain, truth.weights)
    # The identity link's optimum may lie where a count's mean is 0, which is named and no fault.
    is_at_edge = draw.link == "identity" and truth.means(w).min() < 1e-3 * plain[0]
    is_at_edge &= draw.family in WITH_ZEROS
    allowed = "separable", "like an id", *["edge of"] * int(is_at_edge)
    error = surplus = 0.0
    if report.converged and not (is_separated or is_at_edge):
        error, surplus = truth.score_error(w[:, None], w[:, None]), truth.surplus_norm(w)
    rounding = 1e-15 * truth.weights @ abs(truth.y) * ("binomial (" in draw.family)  # the oracle's
    checks = {
        f"scores off by {error:.1e}": error > SCORE_ERROR * model.tol,
        f"surplus norm {surplus:.1e}": surplus > 1e-3,
        "not converged": not (report.converged or is_at_edge),
        f"gap {value - least:.1e} of {least:.1e}": report.converged
        and not value < least * (1 + 1e-6) + 1e-9 * at_mean + rounding,
        "out of bounds": ((truth.lower > w) | (truth.upper < w)).any(),
        f"is separated: {is_separated}": is_separated != any("separable" in m for m in messages),
        f"{report.n_passes:.0f} passes": report.n_passes > MAX_PASSES,
    }
    checks |= {text: not any(part in text for part in allowed) for text in messages}
    return [fault for fault, is_there in checks.items() if is_there], report.n_passes
