"""Draw the README's chart from the tables of docs/benchmarks.md."""

import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"
SHOWN = {
    "higgs": "Logistic, 2M × 28",
    "psms": "SVM, 2M × 18",
    "mnist": "Logistic, 50,000 × 784",
    "l1-higgs": "L1 logistic, 2M × 28",
    "lasso-mnist": "Lasso, 50,000 × 784",
    "probe": "100 classes, 50,000 × 512",
    "text": "Logistic, sparse, 200,000 rows",
    "l1-text": "L1 logistic, sparse, 200,000 rows",
    "a9a": "Logistic, sparse, 33,000 rows",
    "sms": "SVM, sparse, 5,600 rows",
}


def ratios():
    """The first of each workload, in the tables that end in a ratio."""
    rows = re.findall(r"^\| (\S+) \|.*\| ([\d.]+)× \|$", (DOCS / "benchmarks.md").read_text(), re.M)
    return [float(dict(rows[::-1])[name]) for name in SHOWN]


def main():
    import matplotlib.pyplot as plt

    plt.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "speed"}
    found = ratios()
    figure, axes = plt.subplots(figsize=(7.5, 3.1), layout="constrained")
    bars = axes.barh(list(SHOWN.values()), [ratio - 1 for ratio in found], left=1)
    axes.bar_label(bars, [f" {ratio:.1f}×" for ratio in found])
    axes.set(xscale="log", xlim=(0.7, 2.2 * max(found)))
    axes.set_xlabel("Times as fast as the fastest peer, on two host threads")
    axes.set_xticks([1, 3, 10, 30], ["1", "3", "10", "30"])
    axes.axvline(1, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "speed.svg", metadata={"Date": None, "Creator": None})
