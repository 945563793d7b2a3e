"""scikit-learn steps for histograms, images and clouds, a fitted map, and bounded k-means."""

from otexact.sklearn.cluster import KMeansConstrained
from otexact.sklearn.embedding import LinearOTEmbedding
from otexact.sklearn.features import WassersteinFeatures
from otexact.sklearn.neighbors import WassersteinKNeighborsTransformer
from otexact.sklearn.transport_map import TransportMap

__all__ = [
    "KMeansConstrained",
    "LinearOTEmbedding",
    "TransportMap",
    "WassersteinFeatures",
    "WassersteinKNeighborsTransformer",
]
