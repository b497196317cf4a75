"""One HTML page with no scripts and nothing to fetch."""

from html import escape
from typing import NamedTuple

import numpy as np

from .matches import Matches
from .proteins.inference import Proteins
from .ranking import CHARTED_Q, Outcome, Ranking

WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 520, 330, 72, 20, 14, 46
SHOWN_PROTEINS = 20
BLUE, ORANGE = "#1f6fb4", "#d9730d"
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222;
       max-width: 1080px; margin: 2em auto; padding: 0 1em }
.charts { display: flex; flex-wrap: wrap; gap: 0 24px } figure { margin: 0; flex: 1 1 380px }
h2 { font-size: 1.1em; margin-bottom: .2em } svg { width: 100%; font-size: 13px }
table { border-collapse: collapse }
th, td { padding: 2px 14px; text-align: right; font-variant-numeric: tabular-nums }
th:first-child { text-align: left; overflow-wrap: anywhere } tr { border-bottom: 1px solid #e4e4e4 }
tbody th { font-weight: normal } .notice { background: #fff3cd; padding: .5em 1em }
"""


class Line(NamedTuple):
    name: str
    colour: str
    x: np.ndarray
    y: np.ndarray


def _ticks(low: float, high: float) -> np.ndarray:
    rough = (high - low) / 6
    power = 10 ** np.floor(np.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    return np.arange(np.ceil(low / step), np.floor(high / step + 1e-9) + 1) * step + 0.0


def _chart(title: str, x_name: str, y_name: str, lines: list[Line]) -> str:
    low, high = lines[0].x.min(), lines[0].x.max()
    top = 1.05 * max(6, *(line.y.max() for line in lines))

    def across(x: np.ndarray) -> np.ndarray:
        return np.interp(x, (low, high), (LEFT, WIDTH - RIGHT)).round(1)

    def up(y: np.ndarray) -> np.ndarray:
        return np.interp(y, (0, top), (HEIGHT - BOTTOM, TOP)).round(1)

    parts = [
        f'<line x1="{LEFT}" x2="{WIDTH - RIGHT}" y1="{up(y)}" y2="{up(y)}" stroke="#e4e4e4"/>'
        f'<text x="{LEFT - 6}" y="{up(y) + 4}" text-anchor="end">{y:,.0f}</text>'
        for y in _ticks(0, top)
    ]
    label = '<text x="{}" y="{}" text-anchor="middle">{}</text>'
    parts += [label.format(across(x), HEIGHT - BOTTOM + 18, f"{x:g}") for x in _ticks(low, high)]
    parts.append(label.format((LEFT + WIDTH - RIGHT) / 2, HEIGHT - 6, x_name))
    y_label = label.format((BOTTOM - TOP - HEIGHT) / 2, 12, y_name)
    parts.append(f'<g transform="rotate(-90)">{y_label}</g>')
    for line in lines:
        points = " ".join(f"{x},{y}" for x, y in zip(across(line.x), up(line.y), strict=True))
        parts.append(
            f'<polyline points="{points}" fill="none" stroke="{line.colour}" stroke-width="2"/>'
        )
    keys = (f'<b style="color:{line.colour}">—</b> {escape(line.name)}' for line in lines)
    legend = " &nbsp; ".join(keys)
    svg = f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}">'
    svg += "".join(parts) + "</svg>"
    return f"<figure><h2>{title}</h2><figcaption>{legend}</figcaption>{svg}</figure>"


def _yields(title: str, what: str, fdr: float, *curves: tuple[str, str, np.ndarray]) -> str:
    """Each curve is a name, a colour and the targets' q-values."""
    q = np.linspace(0, max(CHARTED_Q, fdr), 201)
    lines = [Line(name, colour, q, own.searchsorted(q)) for name, colour, own in curves]
    return _chart(title, "q-value", what, lines)


def _charts(outcome: Outcome, proteins: Proteins | None, fdr: float) -> str:
    psms, before = outcome.psms, f"before ({outcome.baseline_name} alone)"
    if not psms.has_evidence:
        return (
            '<p class="notice">There are too few targets or decoys to estimate an error rate.</p>'
        )
    curves = ("after rescoring", BLUE, psms.q[psms.is_target]), (before, ORANGE, outcome.baseline)
    charts = _yields("Identifications", "target matches", fdr, *curves) + _distributions(psms)
    if proteins:
        q = proteins.ranking.q[proteins.ranking.is_target]
        charts += _yields("Proteins", "target groups", fdr, ("after picking", BLUE, q))
    return f'<div class="charts">{charts}</div>'


def _best_proteins(proteins: Proteins | None) -> str:
    if not proteins:
        return ""
    rows = "".join(
        f"<tr><th>{escape(row['ProteinId'])}</th><td>{row['q-value']:.2g}</td>"
        f"<td>{len(row['peptideIds'].split())}</td></tr>"
        for row in proteins.table(targets=True)[:SHOWN_PROTEINS].to_pylist()
    )
    head = "<tr><th>Group</th><th>q-value</th><th>Own peptides</th></tr>"
    return f"<h2>The best proteins</h2><table><thead>{head}</thead><tbody>{rows}</tbody></table>"


def _distributions(psms: Ranking) -> str:
    edges = np.histogram_bin_edges(
        psms.scores, 60, tuple(np.quantile(psms.scores, (0.0005, 0.9995)).astype(float))
    )
    lines = [
        Line(
            name, colour, edges.repeat(2)[1:-1], np.histogram(psms.scores[kept], edges)[0].repeat(2)
        )
        for name, colour, kept in (
            ("targets", BLUE, psms.is_target),
            ("decoys", ORANGE, ~psms.is_target),
        )
    ]
    return _chart("Score distributions", "score", "matches", lines)


def _weights(names: list[str], weights: np.ndarray) -> str:
    largest = abs(weights[:, :-1]).max(initial=0) or 1

    def cell(weight: float) -> str:
        opacity = int(140 * min(abs(weight) / largest, 1))
        colour = f"{BLUE if weight > 0 else ORANGE}{opacity:02x}"
        return f'<td style="background:{colour}">{weight + 0.0:.3f}</td>'

    header = "".join(f"<th>Fold {fold + 1}</th>" for fold in range(len(weights)))
    order = np.argsort(-abs(weights[:, :-1].mean(axis=0)), kind="stable")
    rows = "".join(
        f"<tr><th>{escape(names[j])}</th>{''.join(map(cell, weights[:, j]))}</tr>" for j in order
    )
    return f"<table><thead><tr><th>Feature</th>{header}</tr></thead><tbody>{rows}</tbody></table>"


def html_report(
    matches: Matches, outcome: Outcome, proteins: Proteins | None, fdr: float, inputs: list[str]
) -> str:
    found = f"<b>{outcome.psms.count(fdr):,}</b> matches"
    if outcome.peptides:
        found += f" and <b>{outcome.peptides.count(fdr):,}</b> peptides"
    if proteins:
        found += f" and <b>{proteins.ranking.count(fdr):,}</b> protein groups"
    n_targets, name = int(matches.is_target.sum()), escape(outcome.baseline_name)
    method = {"tdc": "target-decoy competition", "mix-max": f"mix-max, π₀ = {outcome.psms.pi0:.3f}"}
    notice = f'<p class="notice">No model did better than {name} alone, which is used instead.</p>'
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>Rescoring report</title><style>{STYLE}</style></head><body>
<h1>Rescoring report</h1>
<p>{escape(", ".join(inputs))}: {n_targets:,} targets and
{len(matches.is_target) - n_targets:,} decoys;
{method.get(outcome.mode, "a concatenated search")}.</p>
<p>{found} pass q &lt; {fdr:g}. The best single feature, {name},
finds {outcome.baseline.searchsorted(fdr):,} matches.</p>
{notice * outcome.fell_back}
{_charts(outcome, proteins, fdr)}
{_best_proteins(proteins)}
<h2>Weights of the normalised features</h2>
{_weights(matches.names, outcome.weights)}
</body></html>
"""
