"""The losses of generalised linear models: each family's unit deviance, under each link.

A deviance is a small difference of large terms if y is large. So near its minimum it comes from a
series in t = log(μ / y). The normal family with the identity link is `SQUARES`.
"""

import math
import re
from typing import Any

from numba.extending import register_jitable

from .._runtime.elementwise import choose, erfc, exp, like, log, log1p_of_fraction
from . import links
from .families import SQUARES
from .loss import LARGER, OBSERVED, Loss
from .rows import Domain, RowSums

part = register_jitable(forceinline=True, error_model="numpy")
NEAR = 0.25  # the t up to which the series is exact
SERIES = tuple(1 / math.factorial(n) for n in range(13, 1, -1))
FAR_TAIL, N_FRACTIONS = 8.0, 14  # of the normal distribution, where a continued fraction is exact
NOT_NEGATIVE, POSITIVE = Domain(0.0, words="y >= 0"), Domain(math.ulp(0), words="y > 0")


@part
def _series(t: Any) -> Any:
    """(exp(t) - 1 - t) / t², for a small t."""
    total = like(t, 0)
    for coefficient in SERIES:
        total = total * t + like(t, coefficient)
    return total


@part
def _divergence(y: Any, mean: Any, t: Any) -> Any:
    """μ - y - y t, which is half the Poisson deviance."""
    value = choose(abs(t) < like(t, NEAR), y * t * t * _series(t), mean - y - y * t)
    return choose(y > like(t, 0), value, mean)


@part
def _log_of(y: Any) -> Any:
    return log(choose(y > like(y, 0), y, like(y, 1)))


@part
def poisson(y: Any, z: Any, parameter: Any) -> Any:
    two, mean = like(z, 2), exp(z)
    return two * _divergence(y, mean, z - _log_of(y)), two * (mean - y), two * mean


@part
def _power_term(a: Any, grown: Any, base: Any, t: Any) -> Any:
    """base (exp(at) - 1 - at) / a, given base exp(at). Its limit at a = 0 is no special case."""
    near = base * a * t * t * _series(a * t)
    return choose(abs(a * t) < like(t, NEAR), near, (grown - base) / a - base * t)


@part
def _tweedie(y: Any, t: Any, p: Any, of_mean: Any, of_y: Any) -> Any:
    """The deviance, from μ^(2 - p) and y μ^(1 - p)."""
    zero, two, a, b = like(t, 0), like(t, 2), like(t, 2) - p, like(t, 1) - p
    base = exp(a * _log_of(y))
    half = _power_term(a, of_mean, base, t) - _power_term(b, of_y, base, t)
    others = of_mean / a - choose(y < zero, of_y / b - choose(p == zero, y * y / two, zero), zero)
    return two * choose(y > zero, half, others)


@part
def tweedie(y: Any, z: Any, p: Any) -> Any:
    two, a, b = like(z, 2), like(z, 2) - p, like(z, 1) - p
    of_mean, of_y = exp(a * z), choose(y == like(z, 0), y, y * exp(b * z))
    value = _tweedie(y, z - _log_of(y), p, of_mean, of_y)
    return value, two * (of_mean - of_y), two * (a * of_mean - b * of_y), two * of_mean


@part
def _if_positive(z: Any, value: Any) -> Any:
    return choose(z > like(z, 0), value, like(z, math.inf))


@part
def additive_tweedie(y: Any, z: Any, p: Any) -> Any:
    one, two, ratio = like(z, 1), like(z, 2), y / z
    of_mean = exp((two - p) * _log_of(z))
    value = _tweedie(y, -_log_of(ratio), p, of_mean, of_mean * ratio)
    expected = two * of_mean / z / z
    return _if_positive(z, value), expected * (z - y), expected * (one - p + p * ratio), expected


@part
def _negative_binomial(y: Any, mean: Any, log_mean: Any, theta: Any) -> Any:
    """The deviance, and its derivatives in log μ."""
    two, r = like(y, 2), like(y, 1) / theta
    ratio, share = (y + r) / (mean + r), r / (mean + r)
    half = _divergence(y, ratio * mean, log_mean + _log_of(ratio / y))
    half = half + _divergence(r, ratio * r, log(ratio))
    expected = two * share * mean
    return two * half, two * share * (mean - y), expected * ratio, expected


@part
def negative_binomial(y: Any, z: Any, theta: Any) -> Any:
    return _negative_binomial(y, exp(z), z, theta)


@part
def additive_negative_binomial(y: Any, z: Any, theta: Any) -> Any:
    value, gradient, observed, expected = _negative_binomial(y, z, _log_of(z), theta)
    return _if_positive(z, value), gradient / z, (observed - gradient) / z / z, expected / z / z


@part
def _binomial(y: Any, one: Any, other: Any) -> Any:
    """Each outcome has its probability p, log p, |log p|' and -(log p)''."""
    two, rest = like(y, 2), like(y, 1) - y
    half = _divergence(y, one[0], one[1] - _log_of(y))
    half = half + _divergence(rest, other[0], other[1] - _log_of(rest))
    gradient, observed = rest * other[2] - y * one[2], y * one[3] + rest * other[3]
    return two * half, two * gradient, two * observed, two * one[2] * other[2]


@part
def _symmetric(y: Any, z: Any, likelier: Any, rarer: Any) -> Any:
    is_turned = z < like(z, 0)
    found = _binomial(choose(is_turned, like(z, 1) - y, y), likelier, rarer)
    return found[0], choose(is_turned, -found[1], found[1]), found[2], found[3]


@part
def logit(y: Any, z: Any, parameter: Any) -> Any:
    odds = exp(-abs(z))
    p, log_p = like(z, 1) / (like(z, 1) + odds), -log1p_of_fraction(odds)
    q = odds * p
    return _symmetric(y, z, (p, log_p, q, p * q), (q, log_p - abs(z), p, p * q))


@part
def probit(y: Any, z: Any, parameter: Any) -> Any:
    x, one = abs(z), like(z, 1)
    log_density = -x * x / like(z, 2) - like(z, math.log(2 * math.pi) / 2)
    density, q = exp(log_density), erfc(x * like(z, math.sqrt(0.5))) / like(z, 2)
    fraction = x + one
    for n in range(N_FRACTIONS, 1, -1):  # Laplace's, of the hazard less x
        fraction = x + like(z, n) / fraction
    excess = choose(x > like(z, FAR_TAIL), one / fraction, density / q - x)
    hazard, slope = x + excess, density / (one - q)
    likelier = one - q, log(one - q), slope, slope * (slope + x)
    return _symmetric(y, z, likelier, (q, log_density - log(hazard), hazard, hazard * excess))


@part
def cloglog(y: Any, z: Any, parameter: Any) -> Any:
    one, u = like(z, 1), exp(choose(z < like(z, 50), z, like(z, 50)))
    q, series, is_rare = exp(-u), _series(u), u < like(z, NEAR)
    slope = choose(is_rare, one / (one + u * series), u * q / (one - q))
    p = choose(is_rare, u * q / slope, one - q)
    log_p = choose(is_rare, z - u - _log_of(slope), _log_of(p))
    curvature = slope * choose(is_rare, u * (one - series * slope), slope + u - one)
    return _binomial(y, (p, log_p, slope, curvature), (q, -u, u, u))


class Deviance(Loss):
    is_likelihood = True

    def initial_intercept(self, sums: RowSums) -> float:
        """The one that gives the rows the mean of y, or nearly so."""
        if self.needs_positive_scores:
            return abs(sums.y) / sums.weight + math.sqrt(sums.offset_squares)
        if self.link != links.LOG:
            return links.score_at(self.link, sums.y / sums.weight) - sums.offset / sums.weight
        if not 0 < sums.exposure < math.inf:
            raise ValueError(
                "exp(offset) is beyond float64. With the log link, the offset is the logarithm of "
                "the exposure."
            )
        return links.score_at(self.link, (abs(sums.y) or sums.weight) / sums.exposure)


class Tweedie(Deviance):
    """The parameter is the power p of the variance, μᵖ."""

    derivatives, link, is_exponential = staticmethod(tweedie), links.LOG, True
    can_separate = property(lambda self: self.parameter < 2)
    far_scores = property(lambda self: [-25 / max(2 - self.parameter, 0.2)])
    is_convex = property(lambda self: 1 <= self.parameter <= 2)

    @property
    def domain(self) -> Domain:
        return Domain() if self.parameter <= 0 else NOT_NEGATIVE if self.parameter < 2 else POSITIVE


class Poisson(Tweedie):
    derivatives = staticmethod(poisson)
    domain, can_separate, is_convex = NOT_NEGATIVE, True, True
    far_scores = (-25.0,)


class AdditiveTweedie(Tweedie):
    derivatives, link = staticmethod(additive_tweedie), links.IDENTITY
    needs_positive_scores, is_exponential, can_separate = True, False, False
    is_convex = property(lambda self: 0 <= self.parameter <= 1)


class NegativeBinomial(Deviance):
    """The parameter is the θ of the variance, μ + θμ²."""

    derivatives, link, domain = staticmethod(negative_binomial), links.LOG, NOT_NEGATIVE
    can_separate, far_scores = True, (-25.0,)


class AdditiveNegativeBinomial(NegativeBinomial):
    derivatives, link = staticmethod(additive_negative_binomial), links.IDENTITY
    needs_positive_scores, is_convex, can_separate = True, False, False


class Binomial(Deviance):
    """y is the share of successes, and a row's weight its count of trials."""

    derivatives, link, domain = staticmethod(logit), links.LOGIT, Domain(0.0, 1.0, "0 <= y <= 1")
    can_separate = True


class Probit(Binomial):
    derivatives, link = staticmethod(probit), links.PROBIT
    far_scores = -7.0, 7.0


class Cloglog(Binomial):
    derivatives, link, is_exponential = staticmethod(cloglog), links.CLOGLOG, True
    far_scores = -25.0, 3.0


POWERS = {"normal": 0.0, "gaussian": 0.0, "poisson": 1.0, "gamma": 2.0, "inverse.gaussian": 3.0}
FAMILIES = (
    "'normal', 'binomial', 'poisson', 'gamma', 'inverse.gaussian', 'tweedie (1.5)' with any power, "
    "or 'negative.binomial (0.5)' with any positive θ"
)


def _parsed(family: Any) -> tuple[float, list[Any]]:
    """Its parameter, and its loss under each link."""
    number = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d\d?)?"
    found = re.fullmatch(rf"([a-z.]+)(?: *\( *({number}) *\))?", str(family))
    name, given = found.groups() if found and isinstance(family, str) else (None, None)
    if name == "binomial" and not given:
        return 0.0, [Binomial, Probit, Cloglog]
    if name == "negative.binomial" and (theta := float(given or 1)) > 0:
        return theta, [NegativeBinomial, AdditiveNegativeBinomial]
    if name == "tweedie" or (name in POWERS and not given):
        power = POWERS.get(name, float(given or 1.5))
        kinds = [Poisson if power == 1 else Tweedie, AdditiveTweedie if power else type(SQUARES)]
        return power, kinds if power > 0 else kinds[::-1]
    raise ValueError(f"family must be {FAMILIES}; not {family!r}.")


def deviance_of(family: Any, link: Any) -> Loss:
    """By glum's names."""
    parameter, kinds = _parsed(family)
    by_link = {"auto": kinds[0]} | {links.NAMES[kind.link]: kind for kind in kinds}
    if not isinstance(link, str) or link not in by_link:
        raise ValueError(f"The family {family!r} takes the links {list(by_link)}, not {link!r}.")
    loss = by_link[link](parameter=parameter)
    # Fisher scoring would take too long a step where y is far above its mean.
    is_curved = loss.is_convex and not loss.needs_positive_scores
    return by_link[link](parameter=parameter, information=OBSERVED if is_curved else LARGER)
