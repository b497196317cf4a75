"""A simulated separate target-decoy search, in which the right matches are known."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

N_FEATURES = 18
AMINO_ACIDS = np.frombuffer(b"ACDEFGHIKLMNPQRSTVWY", np.uint8)


def search(n_matches, seed=0, first_scan=0):
    """A table with a .pin file's columns. A right match's protein starts with "right"."""
    design, random = np.random.default_rng(0), np.random.default_rng([seed, first_scan])
    mixing = np.eye(N_FEATURES) + 0.12 * design.normal(size=(N_FEATURES, N_FEATURES))
    signal = np.append([2.6, 1.5, 1.2, 0.8, 0.6, 0.4], np.zeros(N_FEATURES - 6))
    n = n_matches // 2
    right, wrong, decoy = random.normal(size=(3, n, N_FEATURES))
    right += signal * random.gamma(8, 1 / 8, (n, 1))
    # A third of the spectra have their peptide in the database; it must beat the best wrong one.
    is_right = (random.random(n) < 1 / 3) & (right[:, 0] > wrong[:, 0])
    features = np.concatenate([np.where(is_right[:, None], right, wrong), decoy]) @ mixing
    features += np.tile(0.3 * random.normal(size=(n, N_FEATURES)), (2, 1))  # the spectrum's quality
    scans, labels = np.tile(first_scan + np.arange(n), 2), np.repeat([1, -1], n)
    letters = random.choice(AMINO_ACIDS, (2 * n, 12)).view("S12").ravel()
    kinds = np.array(["wrong", "right", "decoy"])[np.append(is_right, np.full(n, 2))]

    def joined(*parts):
        return pc.binary_join_element_wise(
            *(pa.array(p).cast("string") if not isinstance(p, str) else p for p in parts), ""
        )

    columns = {"SpecId": joined("run_", scans, "_", labels), "Label": labels, "ScanNr": scans}
    columns["ExpMass"] = np.tile(random.uniform(800, 3000, n).round(3), 2)
    columns |= {f"feature{j}": column.round(4) for j, column in enumerate(features.T)}
    columns["Peptide"] = joined("K.", letters, ".R")
    columns["Proteins"] = joined(kinds, "|P", random.integers(10_000, 99_999, 2 * n))
    return pa.table(columns).take(np.arange(2 * n).reshape(2, n).T.ravel())


def with_proteins(table, seed, n_proteins=6000):
    """Right matches come from the first third of the proteins. The others are absent."""
    random, kinds = np.random.default_rng(seed), pc.utf8_slice_codeunits(table["Proteins"], 0, 5)
    numbers = random.integers(np.where(pc.equal(kinds, "right"), n_proteins // 3, n_proteins))
    names = np.where(numbers < n_proteins // 3, "present", "absent")
    prefixes = np.where(pc.equal(kinds, "decoy"), "decoy_", "")
    return table.set_column(
        table.num_columns - 1, "Proteins", [prefixes + names + numbers.astype(str)]
    )


def write_fasta(path, n_proteins=20_000, n_residues=11_000_000):
    """Human-sized. One protein in ten is a piece of another. Returns some of its peptides."""
    random, sequences, peptides = np.random.default_rng(0), [], []
    lengths = random.lognormal(0, 0.8, n_proteins)
    for at, length in enumerate((lengths * n_residues * 1.04 / lengths.sum()).astype(int) + 30):
        sequences.append(random.choice(AMINO_ACIDS, length).tobytes().decode())
        pieces = re.split(r"(?<=[KR])(?!P)", sequences[-1 - (at % 10 == 9)])
        sequences[-1] = "".join(pieces[: 1 + len(pieces) // 2]) if at % 10 == 9 else sequences[-1]
        peptides += [f"K.{p}.A" for p in ("".join(pieces[1:4]), pieces[0]) if 6 < len(p) <= 50]
    with open(path, "w") as file:
        for at, sequence in enumerate(sequences):
            print(f">P{at} simulated", *re.findall(".{1,60}", sequence), sep="\n", file=file)
    return peptides


def write_pin(path, n_matches, seed=0):
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
    with open(path, "wb") as file:
        for start in range(0, n_matches, 500_000):
            table = search(min(500_000, n_matches - start), seed, start // 2)
            file.write(b"" if start else "\t".join(table.schema.names).encode() + b"\n")
            pyarrow.csv.write_csv(table, file, options)
