"""Real embeddings: those of sentences from the docstrings of the installed libraries, by MiniLM."""

import importlib.resources
import re
import tempfile
from pathlib import Path

import numpy as np

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
COUNT = 100_000
_PACKAGES = "numpy scipy sklearn torch sympy jax matplotlib skimage transformers distributed pandas"
_BATCH = 256
_SENTENCE = r"[A-Z][a-z]+ [\w ,'()`-]{15,100}\."


def _sentences() -> list[str]:
    found = dict.fromkeys(
        sentence
        for package in _PACKAGES.split()
        for path in sorted(Path(str(importlib.resources.files(package))).glob("**/*.py"))
        for docstring in re.findall(r'(?s)""".*?"""', path.read_text("utf-8", "ignore"))
        for sentence in re.findall(_SENTENCE, " ".join(docstring.split()))
    )
    return np.random.default_rng(0).choice(list(found), COUNT, replace=False).tolist()


def _embed(sentences: list[str]) -> np.ndarray:
    import torch
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL)
    order, sums = np.argsort([*map(len, sentences)]), []
    for first in range(0, len(order), _BATCH):
        batch = [sentences[k] for k in order[first : first + _BATCH]]
        tokens = tokenizer(batch, padding=True, return_tensors="pt")
        with torch.no_grad():
            sums.append((model(**tokens)[0] * tokens["attention_mask"][..., None]).sum(1))
    return torch.nn.functional.normalize(torch.cat(sums)).numpy()[order.argsort()]


def sentence_clouds(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Two clouds of n unit vectors in 384 dimensions. The first call downloads the model, takes
    a quarter of an hour, and leaves the vectors in the temporary folder."""
    path = Path(tempfile.gettempdir(), f"otexact-{COUNT}-sentences.npy")
    if not path.exists():
        np.save(path, _embed(_sentences()))
    return tuple(np.load(path)[: 2 * n].reshape(2, n, -1))
