"""Draw docs/speed.png from the table of families in docs/benchmarks.md."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from workloads import EQUAL_WEIGHTS, WEIGHTED

DOCS = Path(__file__).parents[2] / "docs"
FAMILIES = WEIGHTED + EQUAL_WEIGHTS
SIZES = ("n = 64", "n = 256", "n = 1024", "n = 4096")

lines = (DOCS / "benchmarks.md").read_text("utf-8").splitlines()
columns = re.findall(r"n = \d+", next(line for line in lines if line.startswith("| Family")))
rows = [next(line for line in lines if line.startswith(f"| {family} |")) for family in FAMILIES]
ratios = np.array([re.findall(r"([\d.]+)×", row) for row in rows], float)
ratios = ratios[:, [columns.index(size) for size in SIZES]]

figure, ax = plt.subplots(figsize=(9.5, 3.4), layout="constrained")
for k, size in enumerate(SIZES):
    places = np.arange(len(FAMILIES)) + 0.21 * (k - 1.5)
    bars = ax.bar(places, ratios[:, k], 0.2, label=size, color=plt.cm.Blues(0.35 + 0.2 * k))
    ax.bar_label(bars, fmt="%.0f", fontsize=8)
ax.set(yscale="log", ylim=(1, 2 * ratios.max()), ylabel="times faster than POT")
ax.set_xticks(range(len(FAMILIES)), FAMILIES)
ax.yaxis.set_major_formatter("{x:g}")
ax.spines[["top", "right"]].set_visible(False)
figure.legend(ncols=len(SIZES), loc="outside upper center", frameon=False)
figure.savefig(DOCS / "speed.png", dpi=100)
