"""Models written above the filters: `python -m benchmarks.structural`. One thread, CPU time."""

import math
from functools import partial

import celerite2
import torch

from benchmarks.measure import ONE_THREAD, milliseconds
from ldmtorch import nn
from ldmtorch._tables import Table


def beside_celerite() -> Table:
    """The likelihood of a Matérn 3/2 process at random times, from its parameters, in float64."""
    table = Table(["points", "Damped", "celerite2", "difference, nats a point"])
    layer = nn.Structural(0, 1, [nn.Damped(5.0, 1.0)], fixed={"noise_variance": 0.1}, dtype=torch.float64)
    kernel = celerite2.terms.Matern32Term(sigma=1.0, rho=5 * math.sqrt(3), eps=1e-5)

    def ours(times: torch.Tensor, y: torch.Tensor) -> float:
        return layer(times=times).log_prob(y).item()

    def theirs(times: torch.Tensor, y: torch.Tensor) -> float:
        return celerite2.GaussianProcess(kernel, times.numpy(), diag=0.1).log_likelihood(y.flatten().numpy())

    for count in (1_000, 100_000):
        times = torch.rand(count, dtype=torch.float64).cumsum(0)
        calls = [partial(call, times, y) for y in [layer(times=times).sample()] for call in (ours, theirs)]
        difference = abs(calls[0]() - calls[1]()) / count
        table.rows.append(
            [f"{count:,}", *map(milliseconds, ONE_THREAD.best_of_each(calls)), f"{difference:.0e}"]
        )
    return table


def frame_by_frame() -> Table:
    """16 sequences of 500 frames and 6 features, a tenth of them hidden."""
    table = Table(["layer", "log_prob", "frame_log_prob", "one_step"])
    context, y, mask = torch.randn(16, 500, 8), torch.randn(16, 500, 6), torch.rand(16, 500) > 0.1
    layers = {
        "CriticallyDampedLDM": nn.CriticallyDampedLDM(8, 6),
        "LDM, 3 latent features": nn.LDM(8, 6, latent_features=3),
        "ARHMM": nn.ARHMM(8, 6),
        "Structural": nn.Structural(8, 6, [nn.Trend(), nn.Damped()]),
    }
    for name, layer in layers.items():
        dist = layer(context)
        calls = [partial(method, y, mask) for method in (dist.log_prob, dist.frame_log_prob, dist.one_step)]
        table.rows.append([name, *map(milliseconds, ONE_THREAD.best_of_each(calls))])
    return table


if __name__ == "__main__":
    torch.manual_seed(0)
    with torch.no_grad():
        print(beside_celerite().markdown(), frame_by_frame().markdown(), sep="\n\n")
