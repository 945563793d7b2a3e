"""Train a flow from noise to the silhouette of a horse, with and without exact pairing."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from options import parse_options
from silhouettes import silhouette
from torch import nn

import otexact
from otexact.torch import pair_minibatch

options = parse_options(__doc__, "flow_matching.png")
updates, shown = (30, 200) if options.small else (4000, 3000)
points = torch.tensor(silhouette("horse", 50_000 + shown, np.random.default_rng(0))).float()
held_out, data = points[:shown], points[shown:]


def train(is_paired: bool) -> nn.Module:
    torch.manual_seed(0)
    hidden = (layer for size in (3, 128, 128) for layer in (nn.Linear(size, 128), nn.SiLU()))
    velocity = nn.Sequential(*hidden, nn.Linear(128, 2))
    optimiser = torch.optim.Adam(velocity.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=updates)
    for _ in range(updates):
        x0, x1, t = torch.randn(256, 2), data[torch.randint(len(data), (256,))], torch.rand(256, 1)
        if is_paired:
            x0, x1 = pair_minibatch(x0, x1)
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


figure, axes = plt.subplots(2, 4, figsize=(11, 5), sharex=True, sharey=True, layout="constrained")
for row, name in zip(axes, ("random pairs", "exact pairs"), strict=True):
    velocity = train(is_paired=name == "exact pairs")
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
