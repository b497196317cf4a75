"""Time and resident memory of a fit that streams Parquet files: 10 and 100 million rows × 18."""

import sys
import tempfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .support.timing import THREADS, measured_run, print_table

ROWS_PER_GROUP, GROUPS_PER_FILE = 1_000_000, 5
PROGRAM = f"""
import sys, time, pyarrow.dataset, rapids_tron
model = rapids_tron.LogisticRegression(n_jobs={THREADS}, backend="cpu")
start = time.perf_counter()
report = model.fit(pyarrow.dataset.dataset(sys.argv[1:]), "label").fit_report_
assert report.converged
print(time.perf_counter() - start, report.n_passes)
"""


def write_file(path, random):
    def group():
        X = random.standard_normal((18, ROWS_PER_GROUP), np.float32)
        label = (
            np.linspace(-1, 1, 18, dtype=np.float32) @ X + random.logistic(size=ROWS_PER_GROUP) > 0
        )
        return pa.table({f"x{j}": column for j, column in enumerate(X)} | {"label": label})

    table = pa.concat_tables(group() for _ in range(GROUPS_PER_FILE))
    pq.write_table(table, path, row_group_size=ROWS_PER_GROUP, use_dictionary=False)


def main():
    rows, random = [], np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{number}.parquet" for number in range(20)]
        for path in paths:
            write_file(path, random)
        for n_files in (1, 2, 20):  # the first run only compiles
            _, peak, output = measured_run([sys.executable, "-c", PROGRAM, *paths[:n_files]])
            seconds, passes = map(float, output.split())
            n_rows = n_files * GROUPS_PER_FILE * ROWS_PER_GROUP
            rows.append(
                [
                    f"{n_rows:,}",
                    f"{seconds:.1f}",
                    f"{1e9 * seconds / n_rows:.0f}",
                    f"{passes + 1:.1f}",
                    f"{peak / 1e9:.2f}",
                ]
            )
    print_table(["Rows", "Seconds", "ns a row", "Passes", "Peak resident GB"], rows[1:])
