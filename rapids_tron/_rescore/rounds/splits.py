"""Rescoring's folds, as a function of a match's scan, so that host and device find the same.

It is plain integer arithmetic, for NumPy's int64 arrays and for a kernel's single values.
"""

from typing import Any, NamedTuple

N_FOLDS = 3


class Split(NamedTuple):
    salt: int
    n_inner: int  # folds within each training set
    training_share: float

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the groups: by fold, by inner fold, and by whether a match may be trained on."""
        return N_FOLDS, self.n_inner, 2


def scrambled(x: Any, salt: int) -> Any:
    """32 random-looking bits from 32. No product leaves int64."""
    x = (x ^ salt) & 0xFFFFFFFF
    x = (x ^ x >> 16) * 0x7FEB352D & 0xFFFFFFFF
    x = (x ^ x >> 15) * 0x446CA68B & 0xFFFFFFFF
    return x ^ x >> 16


def group_of(scan: Any, split: Split) -> Any:
    """Its flat place in `split.shape`. Three scans in a row go to three folds, which evens them."""
    fold = (scan + scrambled(scan // N_FOLDS, split.salt)) % N_FOLDS
    draw = scrambled(scan, split.salt + 1)
    return 2 * (fold * split.n_inner + draw % split.n_inner) + (draw < split.training_share * 2**32)
