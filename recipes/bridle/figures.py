"""Redraw the four samples of Bridle's paper on the model implied by dynamic features."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure

from ldmtorch.distributions import DeltaChain

WINDOWS = [[1.0], [-1.0, 1.0, 0.0]]  # y[t], and y[t] - y[t-1]
TWO_LEVELS = [(0.5, 20, 20), (0.5, -20, 20)]
# Each figure's frames, whether they form a ring, and its static and delta (weight, mean, variance).
FIGURES = {
    "1: a positive delta mean": (30, False, [(1, 0, 30)], [(1, 10, 1)]),
    "2: a bimodal delta": (100, True, [(1, 0, 100)], [(0.9, 5, 10), (0.1, -50, 10)]),
    "3: a bimodal static": (100, True, TWO_LEVELS, [(1, 0, 10)]),
    "4: a bimodal static and a trimodal delta": (
        100,
        True,
        TWO_LEVELS,
        [(0.6, 0, 1), (0.2, 40, 10), (0.2, -40, 10)],
    ),
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("bridle.png"))
    parser.add_argument("--sweeps", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    torch.manual_seed(options.seed)
    figure = Figure((11, 6), dpi=120, layout="constrained")
    for axes, (title, (frames, ring, *mixtures)) in zip(
        figure.subplots(2, 2).flat, FIGURES.items(), strict=True
    ):
        chain = DeltaChain.stationary(frames, mixtures, WINDOWS, ring=ring)
        axes.plot(chain.sample(sweeps=options.sweeps).flatten(), ".-", linewidth=1)
        axes.set(title=f"Figure {title}", xlabel="frame of a ring" if ring else "frame", ylabel="y")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out)
    print(options.out)


if __name__ == "__main__":
    main()
