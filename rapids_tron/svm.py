"""The same estimators, where `cuml.svm` has them."""

from . import LinearSVC, LinearSVCCV, LinearSVR

__all__ = ["LinearSVC", "LinearSVCCV", "LinearSVR"]
