"""Train a flow from noise to the silhouette of a horse, on three kinds of pairs."""

from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
import torch
from options import parse_options
from silhouettes import silhouette
from torch import nn

import otexact
from otexact.torch import DatasetPairing, pair_minibatch

options = parse_options(__doc__, "flow_matching.png")
updates, size, shown = (30, 500, 200) if options.small else (4000, 5000, 3000)
points = torch.tensor(silhouette("horse", size + shown, np.random.default_rng(0))).float()
held_out, data = points[:shown], points[shown:]
pairing = DatasetPairing(data, seed=0).fit()


def at_random(noise: torch.Tensor) -> torch.Tensor:
    return data[torch.randint(len(data), (len(noise),))]


#: Each gives a batch of noise its partners in the data.
PAIRINGS = {
    "random pairs": at_random,
    "minibatch pairs": lambda noise: pair_minibatch(noise, at_random(noise))[1],
    "data set pairs": lambda noise: data[pairing(noise)],
}


def train(partners: Callable[[torch.Tensor], torch.Tensor]) -> nn.Module:
    torch.manual_seed(0)
    hidden = (layer for size in (3, 128, 128) for layer in (nn.Linear(size, 128), nn.SiLU()))
    velocity = nn.Sequential(*hidden, nn.Linear(128, 2))
    optimiser = torch.optim.Adam(velocity.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=updates)
    for _ in range(updates):
        x0, t = torch.randn(256, 2), torch.rand(256, 1)
        x1 = partners(x0)
        loss = (velocity(torch.hstack((x0.lerp(x1, t), t))) - (x1 - x0)).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return velocity


@torch.no_grad()
def generate(velocity: nn.Module, steps: int) -> torch.Tensor:
    x = torch.randn(shown, 2, generator=torch.Generator().manual_seed(1))
    for step in range(steps):
        x += velocity(torch.hstack((x, torch.full((shown, 1), step / steps)))) / steps
    return x


figure, axes = plt.subplots(3, 4, figsize=(11, 7), sharex=True, sharey=True, layout="constrained")
for row, (name, partners) in zip(axes, PAIRINGS.items(), strict=True):
    velocity = train(partners)
    for ax, steps in zip(row, (1, 2, 4, 64), strict=True):
        samples = generate(velocity, steps)
        distance = otexact.solve_sample(samples, held_out).value.sqrt()
        print(f"{name}, Euler steps {steps}: W2 to held-out data {distance:.2f}")
        ax.scatter(*samples.T, s=1)
        ax.set(
            title=f"Euler steps: {steps}; W2 {distance:.2f}", aspect="equal", xticks=[], yticks=[]
        )
    row[0].set_ylabel(name, fontsize="large")
figure.savefig(options.output, dpi=85)
