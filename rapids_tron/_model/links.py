"""The links of generalised linear models, between a row's mean and its score."""

import numpy as np
from scipy import special

IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG = range(5)
STEP, LOG_LOGIT = 5, 6  # no links: to a label of 0 or 1, and to the log of its probability
OF_EXPOSURES = LOG, CLOGLOG  # under which an offset is the logarithm of one
NAMES = "identity", "log", "logit", "probit", "cloglog"


@np.errstate(all="ignore")
def score_at(link: int, mean: float) -> float:
    others = special.logit, special.ndtri, lambda p: np.log(-np.log1p(-p))
    return float((np.positive, np.log, *others)[link](mean))


@np.errstate(over="ignore")
def means_at(link: int, scores: np.ndarray) -> np.ndarray:
    others = special.expit, special.ndtr, lambda z: -np.expm1(-np.exp(z))
    return (np.asarray, np.exp, *others, lambda z: z > 0, special.log_expit)[link](scores)
