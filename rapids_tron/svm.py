"""The same estimators, where `cuml.svm` has them."""

from ._estimators.classifiers import LinearSVC
from ._estimators.cv import LinearSVCCV
from ._estimators.regressors import LinearSVR

__all__ = ["LinearSVC", "LinearSVCCV", "LinearSVR"]
