"""Points drawn from the shapes in scikit-image's pictures."""

import numpy as np
from skimage import data

_MASKS = {
    "horse": lambda: ~data.horse(),
    "photographer": lambda: data.camera() < 40,
    "phantom": lambda: data.shepp_logan_phantom() > 0.1,
}


def silhouette(name: str, size: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform points within a shape, which is centred and has unit variance."""
    pixels = np.argwhere(_MASKS[name]())
    points = rng.choice(pixels, size) + rng.uniform(-0.5, 0.5, (size, 2)) - pixels.mean(axis=0)
    return points[:, ::-1] * (1, -1) / np.sqrt(pixels.var(axis=0).mean())
