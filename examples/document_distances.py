"""Compare the documentation of Python's own modules as clouds of word embeddings.

This example downloads a model of 90 MB, and needs the `transformers` package.
"""

import importlib
import inspect

import matplotlib.pyplot as plt
import numpy as np
import torch
from options import parse_options
from transformers import AutoModel, AutoTokenizer

import otexact

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
TOPICS = {
    "archives": "gzip bz2 lzma zipfile tarfile",
    "network": "ftplib smtplib poplib imaplib socketserver",
    "numbers": "fractions decimal statistics random numbers",
    "debugging": "pdb bdb profile timeit trace",
}


def documentation(name: str) -> str:
    module = importlib.import_module(name)
    members = (x for x in vars(module).values() if getattr(x, "__module__", "") == name)
    return " ".join(inspect.getdoc(x) or "" for x in (module, *members))


options = parse_options(__doc__, "document_distances.png")
names = " ".join(TOPICS.values()).split()
topics = np.repeat(np.arange(len(TOPICS)), len(names) // len(TOPICS))
tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL)
clouds = []
for name in names:
    length = 32 if options.small else 256
    tokens = tokenizer(documentation(name), truncation=True, max_length=length, return_tensors="pt")
    with torch.no_grad():
        clouds.append(model(**tokens).last_hidden_state[0].numpy())

distances = {
    "W1 between the clouds": otexact.pairwise_wasserstein(clouds, p=1),
    "distance between their means": otexact.dist([x.mean(0) for x in clouds], metric="euclidean"),
}
figure, axes = plt.subplots(1, 2, figsize=(10.5, 4.8), layout="constrained")
for ax, (title, matrix) in zip(axes, distances.items(), strict=True):
    matrix = np.where(np.eye(len(names)), np.nan, matrix)
    hits = (topics[np.nanargmin(matrix, axis=1)] == topics).sum()
    print(f"{title}: the nearest module shares the topic for {hits} of {len(names)}")
    figure.colorbar(ax.imshow(matrix, cmap="viridis_r"), shrink=0.8)
    ax.set_xticks(range(len(names)), names, rotation=90)
    ax.set_yticks(range(len(names)), names)
    ax.set_title(title)
figure.savefig(options.output, dpi=85)
