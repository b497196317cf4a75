"""`rapids_tron.rescore`: tables in, tables of the same kind out."""

from typing import Any

import numpy as np
import pyarrow as pa
from sklearn.utils import Bunch

from .._data import cudf_calls
from .._data.inputs import library_of
from .._estimators.parameters import check_parameters
from .._placement.cudf_copies import to_arrow
from .._placement.fallback import Resources, parse_bytes
from .._placement.moves import deliver
from .._runtime.threads import open_threads
from .matches import Batch, blocks_of, make_matches
from .options import COMMAND_OPTIONS, Options
from .pipeline import direction_weights, run_pipeline
from .proteins.inference import infer_proteins, read_database
from .results import result_table
from .sage import as_pin


def _to_arrow(table: Any, library: str) -> pa.Table:
    if library == "cudf":
        return pa.table({str(name): to_arrow(column._column) for name, column in table.items()})
    if library == "pandas":
        return pa.Table.from_pandas(table, preserve_index=False)
    if library in ("polars", "pyarrow"):
        return table.to_arrow() if library == "polars" else pa.table(table)
    raise TypeError(
        f"rescore takes a cuDF, pandas, Polars or Arrow table, not {type(table).__name__}."
    )


def _from_arrow(table: pa.Table, library: str, resource: Any) -> Any:
    if library == "polars":
        import polars as pl

        return pl.DataFrame(table)
    if library != "cudf":
        return table.to_pandas() if library == "pandas" else table
    import cudf
    import pylibcudf as plc

    columns = [
        deliver(column.to_numpy()[None], True, "cudf", resource=resource)
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
        else cudf_calls.series_from_arrow(column)
        for column in table.columns
    ]
    if not all(isinstance(column, cudf.Series) for column in columns):  # the device is full
        return table.to_pandas()
    joined = plc.Table([column.to_pylibcudf()[0] for column in columns])
    return cudf.DataFrame.from_pylibcudf(joined, {"columns": table.schema.names})


def rescore(
    table: Any,
    *,
    backend: str = "auto",
    device_memory_limit: int | str | None = None,
    memory_resource: Any = None,
    n_jobs: int | None = None,
    **options: Any,
) -> Bunch:
    """Rescore peptide-spectrum matches as Percolator does.

    Each round fits ½‖w‖² + ½ Σ cᵢ max(0, 1 - yᵢ xᵢ·w)² to the decoys and the accepted targets.

    Parameters
    ----------
    table : cuDF, pandas, Polars or Arrow table
        The columns of a .pin file, in its order: an id, Label (1 or -1; or bool), metadata such as
        ScanNr and ExpMass, the features, and optionally Peptide and Proteins. Or Sage's results.
    backend, device_memory_limit, memory_resource, n_jobs
        As in `LogisticRegression`.
    **options
        mode="auto" (or "tdc", "mix-max", "concatenated"), test_fdr=0.01, train_fdr=0.01,
        initial_fdr=None, max_iter=10, seed=1, c_pos=None, c_neg=None, nested_folds=1, repeats=None,
        direction=None, override=False, unit_norm=False, quick=False, max_train=None,
        best_positive=False, no_terminate=False, only_psms=False.

        `fasta`, a file or "auto", turns protein inference on. It has decoy_prefix=None,
        enzyme="trypsin", report_fragments=False, report_duplicates=False and
        spectral_counting_fdr=None.

    Returns
    -------
    Bunch
        Tables of the input's kind: `psms`, `peptides`, `proteins`, and the same after `decoy_`;
        None for a level that did not run. Also `weights` (folds × normalised features, then the
        bias), `feature_names` and `report`.

    Examples
    --------
    >>> import pyarrow as pa
    >>> label, score = [1, -1] * 600, [3.0, 0.1, 0.2, 0.3] * 300
    >>> search = pa.table({"id": range(1200), "Label": label, "ScanNr": range(1200), "x": score})
    >>> sum(q < 0.01 for q in rescore(search).psms["q-value"].to_pylist())
    300
    """
    check_parameters("rescore", {"backend": backend, "n_jobs": n_jobs}, {})
    for name in options.keys() & COMMAND_OPTIONS:
        raise TypeError(f"rescore() has no option {name!r}; only the command has.")
    settings, library = Options(**options), library_of(table)
    resources = Resources(backend, parse_bytes(device_memory_limit), memory_resource)
    database, parts = read_database(settings), blocks_of(as_pin(_to_arrow(table, library)))
    with open_threads(n_jobs) as threads:
        blocks = threads.stream(
            lambda part: Batch.of(*part, forgiving=settings.no_terminate), parts
        )
        matches = make_matches(blocks, settings.unit_norm, may_spill=False)
        first = direction_weights(matches, settings.direction) if settings.direction else None
        outcome = run_pipeline(matches, settings, resources, threads, first)
    proteins = infer_proteins(matches, outcome, settings, database) if settings.fasta else None
    result = Bunch()
    for kind, targets in (("", True), ("decoy_", False)):
        tables = {
            "psms": result_table(matches, outcome.psms, targets),
            "peptides": outcome.peptides and result_table(matches, outcome.peptides, targets),
            "proteins": proteins and proteins.table(targets),
        }
        for level, arrow in tables.items():
            result[kind + level] = (
                None if arrow is None else _from_arrow(arrow, library, memory_resource)
            )
    result.weights, result.feature_names = np.array(outcome.weights, float), matches.names
    facts = {"mode": outcome.mode, "pi0": outcome.psms.pi0, "best_feature": outcome.baseline_name}
    result.report = Bunch(**outcome.report, **facts, fell_back=outcome.fell_back)
    return result
