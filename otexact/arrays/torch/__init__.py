"""The backend for PyTorch. It is imported only once a tensor has been seen."""
