"""Pair noise with data for flow matching. Optimal pairs make paths that do not cross."""

import matplotlib.pyplot as plt
import torch
from options import parse_options
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

from otexact.torch import pair_minibatch

options = parse_options(__doc__, "pair_minibatches.png")
size = 32 if options.small else 256
torch.manual_seed(0)
digits, labels = load_digits(return_X_y=True)
batch = torch.randperm(len(digits))[:size]
x1, labels = torch.tensor(PCA(2).fit_transform(digits) / 6)[batch], torch.tensor(labels)[batch]
x0 = torch.randn_like(x1)

figure, axes = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
pairings = {"as drawn": (x0, x1, labels), "optimal": pair_minibatch(x0, x1, labels)}
for ax, (name, (noise, samples, classes)) in zip(axes, pairings.items(), strict=True):
    title = f"{name}: mean squared path {(samples - noise).square().sum(1).mean():.2f}"
    print(title)
    ax.plot(*torch.stack((noise, samples)).permute(2, 0, 1), color="0.7", linewidth=0.6, zorder=1)
    ax.scatter(*noise.T, s=4, color="black")
    ax.scatter(*samples.T, s=14, c=classes, cmap="tab10")
    ax.set(title=title, aspect="equal")
figure.savefig(options.output, dpi=90)
