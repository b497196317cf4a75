"""Which inputs are of the same run, where no file name and no mass tells their spectra apart.

A run's scans start from 1, so those of two runs coincide. So do those of a target file and its
decoy file. But only two runs have a target in both, or a decoy in both, for one scan.
"""

import warnings
from typing import NamedTuple

import numpy as np

from .hashing import mixed
from .matches import Matches

N_PROBES = 4000  # of an input's matches
CLASH = 0.05  # the share of the coinciding scans that have the same label, in two runs at least
SAME_PEPTIDE = 0.2  # the share of those with the same peptide too, in two searches of one run
ADVICE = "A FileName column after ScanNr settles it."


class Input(NamedTuple):
    name: str
    rows: slice


def tell_runs_apart(matches: Matches, inputs: list[Input]) -> None:
    spectra, peptides = (matches.keys.column(name) for name in ("spectrum", "peptide"))
    is_target, runs = matches.is_target, list[list[np.ndarray]]()
    firsts: list[str] = []  # each run's first input

    def keys_of(rows: slice) -> list[np.ndarray]:
        own = spectra[rows]
        return [own, mixed(own) + is_target[rows], mixed(own) + peptides[rows]]

    for name, rows in inputs:
        step = max((rows.stop - rows.start) // N_PROBES, 1) | 1  # odd, as labels may alternate
        probes, fitting = keys_of(slice(rows.start, rows.stop, step)), {}
        for number, known in enumerate(runs):
            n_scans, n_labels, n_peptides = map(_count_among, probes, known)
            is_clash = n_labels > max(CLASH * n_scans, 2)
            if is_again := is_clash and n_peptides > SAME_PEPTIDE * n_labels:
                _warn(f"{name} looks like another search of {firsts[number]}, so is that run.")
            if is_again or not is_clash:
                fitting[number] = n_scans / max(len(known[0]) / step, len(probes[0]))
        number = max(fitting, key=fitting.__getitem__, default=len(runs))
        if sum(share > CLASH for share in fitting.values()) > 1:
            _warn(f"{name} could be of several runs, and is taken for a part of {firsts[number]}.")
        if number == len(runs):
            runs.append([np.empty(0, np.uint64)] * 3)
            firsts.append(name)
        runs[number] = [
            np.sort(np.append(*pair)) for pair in zip(runs[number], keys_of(rows), strict=True)
        ]
        matches.runs.append((rows, number))


def _count_among(keys: np.ndarray, known: np.ndarray) -> int:
    return int(np.sum(known[known.searchsorted(keys) % len(known)] == keys))


def _warn(message: str) -> None:
    warnings.warn(f"{message} {ADVICE}", stacklevel=3)
