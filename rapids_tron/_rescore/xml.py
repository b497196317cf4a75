"""Percolator's XML output, written a batch of entries at a time."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .hashing import as_strings
from .matches import TEXT, Matches
from .proteins.digestion import has_flanks, without_flanks
from .proteins.inference import Proteins
from .proteins.names import protein_lists
from .ranking import Outcome, Ranking
from .results import as_bytes, six_digits

NAMESPACE = "http://per-colator.com/percolator_out/15"
ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"}
ESCAPES |= {"\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}
FORBIDDEN = r"\x00-\x08\x0b\x0c\x0e-\x1f\x{fffe}\x{ffff}"  # XML 1.0 has no way to write these


def _escaped(column: Any) -> pa.Array:
    text = as_strings(column)
    if pc.any(pc.match_substring_regex(text, f"[{''.join(ESCAPES)}{FORBIDDEN}]")).as_py():
        text = pc.replace_substring_regex(text, f"[{FORBIDDEN}]", "\ufffd")
        for character, entity in ESCAPES.items():
            text = pc.replace_substring(text, character, entity)
    return text


def _joined(*parts: Any) -> pa.Array:
    return pc.binary_join_element_wise(*parts, "")


def _element(tag: str, values: Any, depth: int = 3) -> pa.Array:
    return _joined(f"{'  ' * depth}<{tag}>", values, f"</{tag}>\n")


def _numbers(**columns: np.ndarray) -> list[pa.Array]:
    return [_element(tag, six_digits(values)) for tag, values in columns.items()]


def _each(lists: pa.Array, items: pa.Array) -> pa.Array:
    """Join items that stand for those of the lists."""
    edges = lists.offsets.to_numpy()
    return pc.binary_join(pa.ListArray.from_arrays(edges - edges[0], items), "")


class XmlWriter:
    def __init__(
        self, file: IO[bytes], matches: Matches, with_decoys: bool, separator: str
    ) -> None:
        self.file = file
        self.matches = matches
        self.with_decoys = with_decoys
        self.separator = separator

    def write(
        self, outcome: Outcome, proteins: Proteins | None, version: str, command: str
    ) -> None:
        levels = {"psms": outcome.psms, "peptides": outcome.peptides}
        facts = {"command_line": command, "other_command_line": ""}
        facts |= {f"pi_0_{name}": f"{own.pi0:.6g}" for name, own in levels.items() if own}
        levels["proteins"] = proteins.ranking if proteins else None
        facts |= {f"{name}_qlevel": str(own.count(0.01)) for name, own in levels.items() if own}
        version, *texts = _escaped(pa.array([version, *facts.values()])).to_pylist()
        self._put(
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            f'<percolator_output xmlns="{NAMESPACE}" xmlns:p="{NAMESPACE}" '
            'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" p:majorVersion="3" '
            f'p:minorVersion="08" p:percolator_version="{version}">\n  <process_info>\n'
            + "".join(
                f"    <{tag}>{text}</{tag}>\n" for tag, text in zip(facts, texts, strict=True)
            )
            + "  </process_info>\n"
        )
        self._list("psms", self._psms(outcome.psms))
        if outcome.peptides:
            self._list("peptides", self._peptides(outcome, outcome.peptides))
        if proteins:
            self._list("proteins", self._proteins(proteins))
        self._put("</percolator_output>\n")

    def _put(self, text: str) -> None:
        self.file.write(text.encode())

    def _list(self, tag: str, batches: Iterator[pa.Array]) -> None:
        self._put(f"  <{tag}>\n")
        for entries in batches:
            self.file.write(as_bytes(entries))
        self._put(f"  </{tag}>\n")

    def _shown(self, ranking: Ranking) -> np.ndarray:
        return np.flatnonzero(ranking.is_target | self.with_decoys)

    def _entries(self, tag: str, ids: Any, is_target: np.ndarray, children: list[Any]) -> pa.Array:
        label = (
            pc.if_else(is_target, ' p:decoy="false"', ' p:decoy="true"') if self.with_decoys else ""
        )
        return _joined(
            f'    <{tag} p:{tag}_id="',
            _escaped(ids),
            '"',
            label,
            ">\n",
            *children,
            f"    </{tag}>\n",
        )

    def _scored(
        self, ranking: Ranking
    ) -> Iterator[tuple[np.ndarray, pa.Table, list[Any], list[Any]]]:
        """What matches and peptides have alike, before and after the place of the sequence."""
        shown, n_decoys = self._shown(ranking), np.cumsum(~ranking.is_target, dtype=np.int32)
        for part, table in self.matches.text.batches(ranking.rows[shown], list(TEXT)):
            at, names = shown[part], table.schema.names
            head = _numbers(
                svm_score=ranking.scores[at],
                q_value=ranking.q[at],
                pep=ranking.error_probabilities[at],
            )
            for tag, role in (("exp_mass", "mass"), ("calc_mass", "calculated_mass")):
                if role in names:
                    spelled = pc.replace_substring(_escaped(table[role]), "nan", "NaN")
                    head.append(_element(tag, spelled))
            tail = _numbers(p_value=(n_decoys[at] + 1) / (n_decoys[-1] + 1))
            if "proteinIds" in names:
                lists = protein_lists(table["proteinIds"], self.separator)
                tail.insert(0, _each(lists, _element("protein_id", _escaped(lists.flatten()))))
            yield at, table, head, tail

    def _psms(self, psms: Ranking) -> Iterator[pa.Array]:
        for at, table, head, tail in self._scored(psms):
            if "peptide" in table.schema.names:
                peptides = as_strings(table["peptide"])
                flanked = pc.if_else(has_flanks(peptides), peptides, "-..-")
                n, c = (
                    _escaped(pc.utf8_slice_codeunits(flanked, *ends)) for ends in ((0, 1), (-1,))
                )
                sequence = _escaped(without_flanks(peptides))
                peptide = _joined(
                    '      <peptide_seq n="', n, '" c="', c, '" seq="', sequence, '"/>\n'
                )
                head.append(peptide)
            yield self._entries("psm", table["PSMId"], psms.is_target[at], head + tail)

    def _peptides(self, outcome: Outcome, peptides: Ranking) -> Iterator[pa.Array]:
        assert outcome.peptide_of is not None
        order = self._shown(outcome.psms)
        order = order[outcome.peptide_of[order].argsort(kind="stable")]
        sizes = np.bincount(outcome.peptide_of)
        batches = self.matches.text.batches(outcome.psms.rows[order], ["PSMId"])
        ids = pa.array([], pa.string())
        for at, table, head, tail in self._scored(peptides):
            edges = np.append(0, sizes[at].cumsum()).astype(np.int32)
            while len(ids) < edges[-1]:
                ids = pa.concat_arrays([ids, _element("psm_id", _escaped(next(batches)[1][0]), 4)])
            own = pc.binary_join(pa.ListArray.from_arrays(edges, ids[: edges[-1]]), "")
            ids = ids[edges[-1] :]
            tail += ["      <psm_ids>\n", own, "      </psm_ids>\n"]
            yield self._entries(
                "peptide", without_flanks(table["peptide"]), peptides.is_target[at], head + tail
            )

    def _proteins(self, proteins: Proteins) -> Iterator[pa.Array]:
        """Percolator's q here is the running mean of the PEPs. This one is the table's."""
        ranking, at = proteins.ranking, self._shown(proteins.ranking)
        lists = proteins.peptides.take(at)
        children = _numbers(pep=ranking.error_probabilities[at], q_value=ranking.q[at])
        sequences = _escaped(lists.flatten())
        children.append(_each(lists, _joined('      <peptide_seq seq="', sequences, '"/>\n')))
        yield self._entries("protein", proteins.names.take(at), ranking.is_target[at], children)
