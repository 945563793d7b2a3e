"""scikit-learn steps for histograms, images and point clouds."""

from otexact.sklearn.embedding import LinearOTEmbedding
from otexact.sklearn.features import WassersteinFeatures
from otexact.sklearn.neighbors import WassersteinKNeighborsTransformer

__all__ = ["LinearOTEmbedding", "WassersteinFeatures", "WassersteinKNeighborsTransformer"]
