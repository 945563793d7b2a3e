"""The exact Wasserstein distance between two photographs, with its proof of optimality."""

import numpy as np

import otexact


def two_images() -> tuple[str, np.ndarray, np.ndarray]:
    try:
        from skimage import data
    except ImportError:
        radius = np.hypot(*np.ogrid[-64:64, -64:64])
        return (
            "a disc and a ring (install scikit-image for photographs)",
            radius < 30,
            abs(radius - 50) < 8,
        )
    full_size = data.camera(), data.astronaut().mean(axis=2)
    first, second = (image.reshape(128, 4, 128, 4).sum(axis=(1, 3)) for image in full_size)
    return "scikit-image's camera and astronaut", first, second


names, A, B = two_images()
A, B = A / A.sum(), B / B.sum()
print(f"Solving {names}, {len(A)} x {len(A)}.")
result = otexact.solve_grid(A, B)
print(f"W2 = {np.sqrt(result.value):.6f} pixels")
print(f"The plan uses {result.sparse_plan.nnz} of the {A.size * B.size} arcs.")
print(otexact.verify(result, otexact.GridCost(A.shape), A, B))
