"""Share the homes of three towns among depots of equal load, beside plain k-means."""

import matplotlib.pyplot as plt
import numpy as np
from options import parse_options
from sklearn.cluster import KMeans

from otexact.sklearn import KMeansConstrained

options = parse_options(__doc__, "balanced_clusters.png")
size, clusters, rng = 600 if options.small else 60_000, 12, np.random.default_rng(0)
towns = np.array([[0, 0, 0.35], [2.2, 0.6, 0.25], [-1.6, -0.9, 0.2], [0, 0, 1.2]])
home = towns[rng.choice(4, size, p=[0.45, 0.15, 0.1, 0.3])]
points = home[:, :2] + home[:, 2:] * rng.normal(size=(size, 2))

models = {
    "k-means": KMeans(clusters, random_state=0),
    "equal sizes": KMeansConstrained(clusters, size // clusters, n_init=1, random_state=0),
}
figure, axes = plt.subplots(1, 2, figsize=(10, 4.1), layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    sizes = np.bincount(model.fit_predict(points))
    print(title := f"{name}: {sizes.min()} to {sizes.max()} points in a cluster")
    ax.scatter(*points.T, s=1, c=model.labels_, cmap="Paired", linewidths=0)
    ax.scatter(*model.cluster_centers_.T, s=12, color="black")
    ax.set(title=title, aspect="equal", xticks=[], yticks=[], xlim=(-3.2, 3.2), ylim=(-2.4, 2.4))
figure.savefig(options.output, dpi=80)
