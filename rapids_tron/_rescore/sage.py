"""Sage's `results.sage.parquet`, as the table that its .pin file would be."""

import warnings
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .store import is_number

METADATA = {
    "scannr": "ScanNr",
    "expmass": "ExpMass",
    "calcmass": "CalcMass",
    "filename": "FileName",
    "rt": "retentiontime",
}
NEEDED = {"psm_id", "is_decoy", "scannr", "peptide", "proteins"}
# Sage has made these from the same labels, so they would pass off its fit as evidence.
OF_ITS_MODEL = "sage_discriminant_score", "posterior_error"
OF_PROTEINS = "num_proteins", "num_protein_groups"
# As in its .pin file, since a linear model does better with no long tails.
LOGGED = "precursor_ppm hyperscore delta_next delta_best poisson ms2_intensity".split()
LOGGED += ["matched_intensity_pct"]
ROOTED = "delta_rt_model", "delta_mobility"
CHARGES = range(2, 7)


def as_pin(table: pa.Table) -> pa.Table:
    """Any other table stays as it is."""
    if not NEEDED.issubset(names := table.schema.names):
        return table
    columns = {"SpecId": table["psm_id"], "Label": pc.invert(table["is_decoy"].cast(pa.bool_()))}
    columns |= {new: table[old] for old, new in METADATA.items() if old in names}
    leaks = [name for name in names if name in OF_ITS_MODEL or name.endswith("_q")]
    for name in names:
        if name not in {*NEEDED, *METADATA, *leaks, *OF_PROTEINS} and is_number(table[name].type):
            columns |= _features(name, table[name].cast(pa.float64(), safe=False).to_numpy())
    if leaks:
        warnings.warn(
            f"Sage made {', '.join(leaks)} from the same labels, so they are no features.",
            stacklevel=3,
        )
    return pa.table(columns | {"Peptide": table["peptide"], "Proteins": table["proteins"]})


def _features(name: str, values: np.ndarray) -> dict[str, Any]:
    if name == "charge":
        return {f"z={z}": values == z for z in CHARGES} | {"z=other": ~np.isin(values, CHARGES)}
    if name in LOGGED:
        return {f"ln({name})": np.log1p(abs(values))}
    return {f"sqrt({name})": np.sqrt(abs(values))} if name in ROOTED else {name: values}
