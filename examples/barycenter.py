"""The Wasserstein barycenter of three silhouettes, beside their plain mixture."""

import matplotlib.pyplot as plt
import numpy as np
from options import parse_options
from silhouettes import silhouette

import otexact

options = parse_options(__doc__, "barycenter.png")
size, rng = 60 if options.small else 3000, np.random.default_rng(0)
shapes = {name: silhouette(name, size, rng) for name in ("horse", "photographer", "phantom")}
clouds, equal = list(shapes.values()), otexact.unif(size)

start = rng.normal(size=(size, 2))
points, log = otexact.lp.free_support_barycenter(clouds, [equal] * 3, start, log=True)
print(f"The barycenter settled in {len(log['displacement_square_norms'])} steps")

shapes |= {"their mixture": np.vstack(clouds)[::3], "their barycenter": points}
figure, axes = plt.subplots(1, 5, figsize=(12, 2.7), sharex=True, sharey=True, layout="constrained")
for ax, (title, cloud) in zip(axes, shapes.items(), strict=True):
    ax.scatter(*cloud.T, s=1, color="tab:red" if cloud is points else "tab:blue")
    ax.set(title=title, aspect="equal", xticks=[], yticks=[], xlim=(-2.7, 2.7), ylim=(-2.7, 2.7))
figure.savefig(options.output, dpi=90)
