"""Fit a map from a distorted domain to a clean one, and carry unseen samples across."""

import matplotlib.pyplot as plt
import numpy as np
from options import parse_options
from sklearn.datasets import make_moons
from sklearn.svm import SVC

from otexact.sklearn import TransportMap

options = parse_options(__doc__, "adapt_domain.png")
size = 100 if options.small else 1500
(clean, labels), (seen, _), (unseen, truth) = (
    make_moons(size, noise=0.07, random_state=seed) for seed in range(3)
)


def distorted(points: np.ndarray) -> np.ndarray:
    return np.sinh(0.8 * points) @ [[0.7, 0.35], [0.2, 1.3]] + [0.3, 0.9]


classifier = SVC().fit(clean, labels)
to_clean = TransportMap(clean).fit(distorted(seen))  # It sees no labels.
stages = {"As measured": distorted(unseen), "Mapped": to_clean.transform(distorted(unseen))}

figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharex=True, sharey=True, layout="constrained")
for ax, (name, points) in zip(axes, stages.items(), strict=True):
    print(title := f"{name}: {classifier.score(points, truth):.0%} classified rightly")
    ax.scatter(*clean.T, s=14, color="lightgray", linewidths=0, label="The reference")
    for kind, colour in enumerate(("tab:blue", "tab:orange")):
        own = points[truth == kind]
        ax.scatter(*own.T, s=4, color=colour, linewidths=0, label=f"Unseen samples of class {kind}")
    ax.set(title=title, aspect="equal", xticks=[], yticks=[])
axes[1].legend(loc="upper left", markerscale=2, frameon=False)
figure.savefig(options.output, dpi=80)
