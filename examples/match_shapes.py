"""Match a flat horse to one that is bent and turned in space, by Gromov-Wasserstein."""

import matplotlib.pyplot as plt
import numpy as np
from options import parse_options
from scipy.spatial.transform import Rotation
from silhouettes import silhouette

import otexact

options = parse_options(__doc__, "match_shapes.png")
size, rng = 100 if options.small else 4000, np.random.default_rng(0)
flat, unbent = silhouette("horse", size, rng), silhouette("horse", size, rng)
angle = unbent[:, 0] / 2
bent = np.column_stack((2 * np.sin(angle), 2 * np.cos(angle), unbent[:, 1]))
bent = Rotation.from_euler("yz", (25, 40), degrees=True).apply(bent)

result = otexact.solve_gromov_sample(flat, bent)
partner = result.permutation
error = np.linalg.norm(unbent[partner] - flat, axis=1).mean() / np.ptp(flat[:, 0])
print(f"After {result.n_iter} steps, a point lands {error:.1%} of the length from its true place")

colours = (flat - flat.min(axis=0)) / np.ptp(flat, axis=0)
colours = np.column_stack((colours, 1 - colours[:, 0]))
figure = plt.figure(figsize=(9, 3.8), layout="constrained")
plane, space = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2, projection="3d")
plane.scatter(*flat.T, s=4, c=colours)
plane.set(title="in the plane, coloured by position", aspect="equal", xticks=[], yticks=[])
space.scatter(*bent[partner].T, s=3, c=colours, depthshade=False)
space.set(title="in space, coloured by the plan", aspect="equal")
space.set(xticklabels=[], yticklabels=[], zticklabels=[])
space.view_init(elev=15, azim=-35)
figure.savefig(options.output, dpi=90)
