"""The PTX that no test reaches: GPU_EMULATOR_COVERAGE=DIR ./run test; then run this file on DIR."""

import collections
import json
import os
import re
import sys
from pathlib import Path


def save(kernels, folder):
    """A file for this process: of each kernel, its stretches' instructions and whether they ran."""
    found = [(k.name, [cost for cost, _ in k.stretches], list(k.reached)) for k in kernels]
    Path(folder).mkdir(parents=True, exist_ok=True)
    Path(folder, f"{os.getpid()}.json").write_text(json.dumps(found))


def shares(folder):
    """By kernel, over all its variants: the instructions that have run, and all of them."""
    variants, totals = {}, collections.defaultdict(lambda: [0, 0])
    for path in Path(folder).glob("*.json"):
        for name, costs, reached in json.loads(path.read_text()):
            before = variants.get(key := (name, tuple(costs)), reached)
            variants[key] = list(map(max, before, reached))
    for (name, costs), reached in variants.items():
        if found := re.findall(r"\d([a-z][a-z_]+?)_[0-9a-f]{8}", name):
            totals[found[-1]][0] += sum(cost * has_run for cost, has_run in zip(costs, reached))
            totals[found[-1]][1] += sum(costs)
    return totals


if __name__ == "__main__":
    totals = shares(sys.argv[1])
    totals["all"] = list(map(sum, zip(*totals.values())))
    for name, (run, total) in sorted(totals.items(), key=lambda item: item[1][1] - item[1][0]):
        print(f"{name:24}{run / total:6.1%} of {total:9,} instructions")
