"""The same estimators, where `cuml.svm` has them."""

from . import LinearOneClassSVM, LinearSVC, LinearSVCCV, LinearSVR

__all__ = ["LinearOneClassSVM", "LinearSVC", "LinearSVCCV", "LinearSVR"]
