"""Give each of two photographs the other's colours, by pairing their pixels in RGB space."""

import matplotlib.pyplot as plt
from options import parse_options
from skimage import data, transform

import otexact

options = parse_options(__doc__, "colour_transfer.jpg")
shape = (20, 30) if options.small else (200, 300)
first, second = (
    transform.resize(x, shape, anti_aliasing=True) for x in (data.coffee(), data.rocket())
)
x, y = first.reshape(-1, 3), second.reshape(-1, 3)

result = otexact.solve_sample(x, y)
partner = result.permutation
print(f"Paired {len(x)} pixels with as many; W2 = {result.value**0.5:.3f} in RGB space")

pictures = {
    "coffee": x,
    "in the rocket's colours": y[partner],
    "rocket": y,
    "in the coffee's colours": x[partner.argsort()],
}
figure, axes = plt.subplots(1, 4, figsize=(12, 2.4), layout="constrained")
for ax, (title, pixels) in zip(axes, pictures.items(), strict=True):
    ax.imshow(pixels.reshape(*shape, 3))
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig(options.output, dpi=90)
