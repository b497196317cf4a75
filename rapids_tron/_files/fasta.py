"""Protein sequences, from a FASTA file as people have it."""

import re
import string
from typing import Any

from .streams import FileError, Reader

UPPER = bytes.maketrans(string.ascii_lowercase.encode(), string.ascii_uppercase.encode())
NOT_LETTERS = bytes(set(range(256)) - set(string.ascii_letters.encode()))
ALLOWED = (string.ascii_letters + string.digits + string.whitespace + "*-.").encode()


def read_fasta(path: Any, encoding: str | None = None) -> list[tuple[str, bytes]]:
    """Each protein's id, which is the first word of its header, and its residues in capitals."""
    with Reader(path, encoding) as reader:
        reader.is_held = True
        text = b"".join([b"\n", *(block for block, _ in reader.utf8_blocks())])
    # Old files have comments after a ;, and PEFF files a preamble after a #.
    text = re.sub(rb"\n[;#][^\n]*", b"\n", text) if b"\n;" in text or b"\n#" in text else text
    preamble, *entries = text.split(b"\n>")
    if preamble.strip() or not entries:
        raise FileError(reader.name, "this is not a FASTA file, which starts with a > and an id")
    proteins, line = [], preamble.count(b"\n") + 1
    for entry in entries:
        header, _, residues = entry.partition(b"\n")
        if not (words := header.split(maxsplit=1)):
            raise FileError(reader.name, "the header has no id", line)
        name = words[0].decode()
        if odd := residues.translate(None, ALLOWED):
            found = odd.decode(errors="replace")[0]
            raise FileError(reader.name, f"the sequence of {name[:40]} holds {found!r}", line)
        proteins.append((name, residues.translate(UPPER, NOT_LETTERS)))
        line += entry.count(b"\n") + 1
    return proteins
