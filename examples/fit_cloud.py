"""Fit a point cloud to the silhouette of a horse by gradient descent on the exact loss."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from options import parse_options
from silhouettes import silhouette

from otexact.torch import WassersteinLoss

options = parse_options(__doc__, "fit_cloud.png")
size, steps, rng = 100 if options.small else 2000, 30, np.random.default_rng(0)
target = torch.tensor(silhouette("horse", size, rng))
points = torch.tensor(0.3 * rng.normal(size=(size, 2)), requires_grad=True)

criterion, optimiser = WassersteinLoss(warm_start=True), torch.optim.SGD([points], lr=0.08 * size)
figure, axes = plt.subplots(1, 4, figsize=(11, 2.6), sharex=True, sharey=True, layout="constrained")
panels = dict(zip((0, 3, 8, steps), axes, strict=True))
for step in range(steps + 1):
    loss = criterion(points, target)
    if step in panels:
        print(f"step {step}: loss {loss.item():.2e}")
        panels[step].scatter(*points.detach().T, s=2)
        panels[step].set(title=f"step {step}: loss {loss.item():.1e}", aspect="equal")
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
figure.savefig(options.output, dpi=90)
