"""Every parser either reads a damaged file or names it in a FileError. Run by test_libsvm.py."""

import contextlib
import os
import warnings
from pathlib import Path

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rapids_tron._files import cells, fasta, liblinear, libsvm, pin, tables
from rapids_tron._files.streams import FileError, Reader
from rapids_tron._runtime.threads import ThreadPool

TEAM = ThreadPool(1)


def read_table(reader):
    table = tables.read_table(reader)
    *features, label = table.columns.schema.names
    cells.convert(table, dict.fromkeys(features), label, cells.class_labels, None)


PARSERS = {
    b"1 qid:2 1:0.5 3:-2e1 # c\n-1 2:1\n": lambda reader: libsvm.read_rows(reader, TEAM),
    b'a;b;label\n1,5;"2";yes\n3;4;no\n': read_table,
    b"1,2,0\n3,4,1\n": read_table,
    b"id\tLabel\tScanNr\tf\tPeptide\tProteins\n"
    b"DefaultDirection\t-\t-\t1\nx\t1\t2\t3\tK.A.R\tp\tq\n": (
        lambda reader: list(pin.PinFile(reader, False).tables(TEAM, lambda table, *rest: table))
    ),
    b">a one\nACDK\nEF*\n>b\nghk\n": lambda reader: fasta.read_fasta("input"),
    b"solver_type L2R_LR\nnr_class 2\nlabel 1 -1\nnr_feature 1\nbias 1\nw\n0.5 \n1 \n": (
        liblinear.read_liblinear
    ),
}
PIECES = st.sampled_from(
    [*(bytes([b]) for b in b'0159:.,;eE+-# \t\n\r"\0\xff'), b"qid:", b"9" * 30]
)
EDITS = st.lists(st.tuples(st.integers(0, 99), st.integers(0, 9), PIECES | st.binary(max_size=4)))


@settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", "1500")),
    derandomize=True,
    deadline=None,
    suppress_health_check=HealthCheck,
)
@given(st.sampled_from(list(PARSERS)), EDITS)
def damage_and_parse(sample, edits):
    content = bytearray(sample)
    for at, length, piece in edits:
        at %= len(content) + 1
        content[at : at + length] = piece
    Path("input").write_bytes(content)
    with contextlib.suppress(FileError), Reader("input") as reader:
        PARSERS[sample](reader)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    damage_and_parse()
