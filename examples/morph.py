"""Morph one picture into another along their optimal plan."""

import matplotlib.pyplot as plt
import numpy as np
from options import parse_options
from skimage import data, transform

import otexact
from otexact import plot

options = parse_options(__doc__, "morph.png")
side = 40 if options.small else 200
pictures = ~data.horse(), data.shepp_logan_phantom().clip(max=0.45)
A, B = (transform.resize(x * 1.0, (side, side), anti_aliasing=True) for x in pictures)
result = otexact.solve_grid(A, B, normalize=True)
print(f"W2 = {np.sqrt(result.value):.2f} pixels")

figure, axes = plt.subplots(1, 6, figsize=(12, 2.3), layout="constrained")
plot.interpolation(result, axes=axes[:5])
plot.displacement(result, axes[5], arrows=70).set(title="displacement", xticks=[], yticks=[])
figure.savefig(options.output, dpi=90)
