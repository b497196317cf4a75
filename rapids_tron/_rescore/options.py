"""The settings of a rescoring run."""

import numbers
from dataclasses import dataclass
from typing import Any

from .proteins.digestion import ENZYMES, UNSPECIFIC

MODES = ("auto", "tdc", "mix-max", "concatenated")
PROTEIN_OPTIONS = (
    "decoy_prefix enzyme report_fragments report_duplicates spectral_counting_fdr".split()
)
COMMAND_OPTIONS = "static", "test_each_iteration"  # which need a weights file, and a log
MAX_NESTED_FOLDS = 5000  # so that a match's group fits in 16 bits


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
    best_positive: bool = False
    no_terminate: bool = False
    only_psms: bool = False
    static: bool = False
    test_each_iteration: bool = False
    fasta: Any = None  # a path, or "auto"
    decoy_prefix: str | None = None
    enzyme: str = "trypsin"
    report_fragments: bool = False
    report_duplicates: bool = False
    spectral_counting_fdr: float | None = None

    def __post_init__(self) -> None:
        if self.mode not in MODES:
            raise ValueError(f"mode must be one of {MODES}, not {self.mode!r}.")
        rates = ("test_fdr", "train_fdr", "initial_fdr", "spectral_counting_fdr")
        limits = dict.fromkeys(rates, 1.0)
        for name, limit in (limits | {"c_pos": 1e30, "c_neg": 1e30}).items():
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Real) and 0 < float(value) <= limit
            ):
                raise ValueError(f"{name} must be above 0 and at most {limit:g}, not {value!r}.")
        least = {"max_iter": 0, "seed": 0, "nested_folds": 1, "repeats": 1, "max_train": 1}
        for name, limit in least.items():
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Integral) and int(value) >= limit
            ):
                raise ValueError(f"{name} must be an integer, {limit} or more, not {value!r}.")
        if self.c_neg and not self.c_pos:
            raise ValueError("Cneg needs Cpos.")
        if self.nested_folds > MAX_NESTED_FOLDS:
            raise ValueError(f"nested_folds must be at most {MAX_NESTED_FOLDS}.")
        if self.enzyme not in (*ENZYMES, *UNSPECIFIC):
            raise ValueError(
                f"enzyme must be one of {[*ENZYMES, *UNSPECIFIC]}, not {self.enzyme!r}."
            )
        for name in () if self.fasta else PROTEIN_OPTIONS:
            if getattr(self, name) != getattr(Options, name):
                raise ValueError(f"{name} needs fasta, which is a file or 'auto'.")
