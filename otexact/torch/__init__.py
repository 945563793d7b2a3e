"""Losses and pairing for PyTorch. The top-level functions take tensors without this module."""

from otexact.torch.dataset_pairing import DatasetPairing
from otexact.torch.loss import WassersteinLoss
from otexact.torch.pairing import pair_minibatch

__all__ = ["DatasetPairing", "WassersteinLoss", "pair_minibatch"]
