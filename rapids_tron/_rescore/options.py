"""The settings of a rescoring run."""

import math
import numbers
from dataclasses import dataclass

MODES = ("auto", "tdc", "mix-max", "concatenated")


@dataclass(frozen=True)
class Options:
    mode: str = "auto"
    test_fdr: float = 0.01
    train_fdr: float = 0.01
    initial_fdr: float | None = None
    max_iter: int = 10
    seed: int = 1
    c_pos: float | None = None
    c_neg: float | None = None
    nested_folds: int = 1
    repeats: int | None = None
    direction: str | None = None
    override: bool = False
    unit_norm: bool = False
    quick: bool = False
    max_train: int | None = None

    def __post_init__(self) -> None:
        if self.mode not in MODES:
            raise ValueError(f"mode must be one of {MODES}, not {self.mode!r}.")
        limits = dict.fromkeys(("test_fdr", "train_fdr", "initial_fdr"), 1.0)
        for name, limit in (limits | {"c_pos": math.inf, "c_neg": math.inf}).items():
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Real) and 0 < float(value) < limit
            ):
                raise ValueError(f"{name} must be above 0 and below {limit}, not {value!r}.")
        least = {"max_iter": 0, "seed": 0, "nested_folds": 1, "repeats": 1, "max_train": 1}
        for name, limit in least.items():
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Integral) and int(value) >= limit
            ):
                raise ValueError(f"{name} must be an integer, {limit} or more, not {value!r}.")
        if self.c_neg and not self.c_pos:
            raise ValueError("Cneg needs Cpos.")
