"""scikit-learn steps for histograms, images and point clouds, and k-means of bounded sizes."""

from otexact.sklearn.cluster import KMeansConstrained
from otexact.sklearn.embedding import LinearOTEmbedding
from otexact.sklearn.features import WassersteinFeatures
from otexact.sklearn.neighbors import WassersteinKNeighborsTransformer

__all__ = [
    "KMeansConstrained",
    "LinearOTEmbedding",
    "WassersteinFeatures",
    "WassersteinKNeighborsTransformer",
]
