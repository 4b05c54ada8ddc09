"""Charts that set runs side by side. A run is known by its colour and its number in the table."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ldmtorch.report._canvas import colour, picture
from ldmtorch.report._entry import Entry

_SIZE = (4.6, 3.3)
_COSTS = {"parameters": "parameters", "train_seconds": "training time (s)"}
_CURVES = {
    "validation_mcd": "validation MCD (dB)",
    "validation_log_likelihood": "validation log likelihood (nats a frame)",
    "train_log_likelihood": "training log likelihood (nats a frame)",
}


def _badge(axes: Axes, x: float, y: float, index: int) -> None:
    axes.plot(x, y, "o", markersize=13, color=colour(index), markeredgecolor="white", zorder=3 + 2 * index)
    axes.text(
        x, y, str(index + 1), color="white", size=7.5, ha="center", va="center_baseline", zorder=4 + 2 * index
    )


def draw_costs(entries: Sequence[Entry], folder: Path) -> dict[Path, str]:
    """Distortion against size and against time. Returns each picture's description."""
    drawn = {}
    for key, label in _COSTS.items():
        points = [(n, x, y) for n, e in enumerate(entries) if (x := e.value(key)) and (y := e.value("mcd"))]
        if not points:
            continue
        with picture(path := folder / f"mcd-{key}.png", *_SIZE) as figure:
            axes = figure.add_subplot(xscale="log", xlabel=label, ylabel="test MCD (dB)")
            for index, x, y in points:
                if interval := entries[index].interval("mcd"):
                    axes.vlines(x, interval.low, interval.high, color=colour(index), linewidth=1)
                _badge(axes, x, y, index)
            costs = [x for _, x, _ in points]
            axes.set_xlim(min(costs) / 2, max(costs) * 2)
            axes.xaxis.set_major_locator(
                LogLocator(subs=(1, 2, 5) if max(costs) < 100 * min(costs) else (1,))
            )
            axes.xaxis.set_minor_locator(NullLocator())
            plain = FuncFormatter(lambda value, _: f"{value:g}")
            axes.xaxis.set_major_formatter(EngFormatter(sep="") if key == "parameters" else plain)
            axes.margins(y=0.1)
            axes.grid()
        drawn[path] = f"Test MCD against {label}"
    return drawn


def draw_learning_curves(entries: Sequence[Entry], folder: Path) -> dict[Path, str]:
    """One picture for each quantity that some run logged. Returns their descriptions."""
    drawn = {}
    for key, label in _CURVES.items():
        curves = {
            index: np.array(points)
            for index, entry in enumerate(entries)
            if (
                points := [
                    (row["epoch"], row[key]) for row in entry.history if np.isfinite(row.get(key, np.nan))
                ]
            )
        }
        if not curves:
            continue
        with picture(path := folder / f"{key}.png", *_SIZE) as figure:
            axes = figure.add_subplot(xlabel="epoch or EM pass", ylabel=label)
            for index, curve in curves.items():
                axes.plot(*curve.T, color=colour(index))
                _badge(axes, curve[-1, 0], curve[-1, 1], index)
            # The first steps can lie far enough off to flatten all the rest.
            settled = np.concatenate([curve[len(curve) // 8 :, 1] for curve in curves.values()])
            if margin := 0.12 * np.ptp(settled):
                axes.set_ylim(settled.min() - margin, settled.max() + margin)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            axes.grid()
        drawn[path] = f"The {label} in training"
    return drawn
