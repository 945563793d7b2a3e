"""Classify scikit-learn's digits in pipelines, each beside its Euclidean baseline."""

import matplotlib.pyplot as plt
from options import parse_options
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from otexact import GridCost
from otexact.sklearn import LinearOTEmbedding, WassersteinFeatures, WassersteinKNeighborsTransformer

options = parse_options(__doc__, "classify_digits.png")
X, y = (part[: 120 if options.small else None] for part in load_digits(return_X_y=True))
X_train, X_test, y_train, y_test = train_test_split(X, y, test_size=0.5, stratify=y, random_state=0)

grid, linear = GridCost((8, 8)), (StandardScaler(), LogisticRegression(max_iter=2000))
pipelines = {
    "3 neighbours, Euclidean": [KNeighborsClassifier(3)],
    "3 neighbours, W2": [
        WassersteinKNeighborsTransformer(grid, 3, n_jobs=-1),
        KNeighborsClassifier(3, metric="precomputed"),
    ],
    "linear, pixels": [*linear],
    "linear, distances to prototypes": [
        WassersteinFeatures(grid, 64, random_state=0, n_jobs=-1),
        *linear,
    ],
    "linear, linearised transport": [LinearOTEmbedding(grid, random_state=0), *linear],
}
scores = {}
for name, steps in pipelines.items():
    scores[name] = 100 * make_pipeline(*steps).fit(X_train, y_train).score(X_test, y_test)
    print(f"{name}: {scores[name]:.1f}% correct")

figure, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
colours = ["0.6", "tab:blue", "0.6", "tab:blue", "tab:blue"]
ax.bar_label(ax.barh(list(scores), list(scores.values()), color=colours), fmt="%.1f", padding=3)
ax.set(xlabel="test accuracy, %", xlim=(0, 110))
ax.invert_yaxis()
figure.savefig(options.output, dpi=90)
