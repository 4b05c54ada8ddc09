"""Charts that set systems side by side. Each is known by its colour and its number in the table."""

import itertools
import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ldmtorch.report._canvas import colour, picture
from ldmtorch.report._systems import System
from ldmtorch.speech import VocoderSettings

_SIZE, _BADGE_POINTS = (4.6, 3.3), 13
_COSTS = {
    "multiply_adds": "multiply-adds a second of speech",
    "parameters": "parameters",
    "train_seconds": "training time (s)",
}
_CURVES = {
    "validation_mcd": "validation MCD (dB)",
    "validation_log_likelihood": "validation log likelihood (nats a frame)",
}


def _chart(path: Path, systems: Sequence[System]) -> AbstractContextManager[Figure]:
    return picture(path, *_SIZE, vector=True, key=[system.name for system in systems])


def _label_points(axes: Axes, points: Mapping[int, tuple[float, float]]) -> None:
    """Mark each system's point, and tie its numbered badge to it from the nearest free place."""
    box = _BADGE_POINTS / (0.78 * 72 * np.array(_SIZE))  # a badge, as a fraction of the axes
    axes.autoscale_view()
    dots = (axes.transScale + axes.transLimits).transform(list(points.values()))
    taken = list(dots)
    steps = sorted(itertools.product(range(-3, 4), repeat=2), key=lambda step: (math.hypot(*step), -step[0]))
    for index, dot in zip(points, dots, strict=True):
        places = [dot + 1.1 * box * step for step in steps]
        free = (
            place
            for place in places
            if np.all(abs(place - 0.5) < 0.5 - box / 3)
            and all(np.hypot(*(place - other) / box) >= 1 for other in taken)
        )
        taken.append(place := next(free, dot))
        thread = np.stack([dot, place], axis=1)
        style: dict[str, Any] = {"transform": axes.transAxes, "color": colour(index)}
        axes.plot(*thread, "o-", linewidth=0.5, markersize=4.5, zorder=3, **style)
        axes.plot(*place, "o", markersize=_BADGE_POINTS, markeredgecolor="white", zorder=4, **style)
        style["color"] = "white"
        axes.text(
            place[0], place[1], str(index + 1), size=7, ha="center", va="center_baseline", zorder=5, **style
        )


def draw_costs(systems: Sequence[System], folder: Path) -> dict[Path, str]:
    """Distortion against computation, size and time. Returns each picture's description."""
    drawn = {}
    for key, label in _COSTS.items():
        points = {
            n: (x, y)
            for n, s in enumerate(systems)
            if (x := s.cell(key).value) and (y := s.cell("mcd").value)
        }
        if not points:
            continue
        with _chart(path := folder / f"mcd-{key}.png", systems) as figure:
            axes = figure.add_subplot(xscale="log", xlabel=label, ylabel="test MCD (dB)")
            for index, (x, y) in points.items():
                spread = systems[index].spread("mcd")
                axes.plot([x, x], [spread.low or y, spread.high or y], color=colour(index), linewidth=1)
            costs = [x for x, _ in points.values()]
            axes.set_xlim(min(costs) / 2, max(costs) * 2)
            axes.xaxis.set_major_locator(
                LogLocator(subs=(1, 2, 5) if max(costs) < 100 * min(costs) else (1,))
            )
            axes.xaxis.set_minor_locator(NullLocator())
            plain = FuncFormatter(lambda value, _: f"{value:g}")
            axes.xaxis.set_major_formatter(plain if key == "train_seconds" else EngFormatter(sep=""))
            axes.margins(y=0.1)
            axes.grid()
            _label_points(axes, points)
        drawn[path] = f"Test MCD against {label}"
    return drawn


def draw_modulation(systems: Sequence[System], folder: Path) -> dict[Path, str]:
    """How much of natural speech's movement each system has, at each speed. Returns the description."""
    curves = {}
    for index, system in enumerate(systems):
        spectra = [e.scores.modulation for e in system.seeds if e.scores and e.scores.modulation is not None]
        if spectra:
            curves[index] = np.mean(spectra, axis=0)
    if not curves:
        return {}
    with _chart(path := folder / "modulation.png", systems) as figure:
        axes = figure.add_subplot(xlabel="modulation frequency (Hz)", ylabel="power over natural speech (dB)")
        axes.axhline(0, color="black", linewidth=0.8)
        top = 0.5 / VocoderSettings.frame_period
        for index, curve in curves.items():
            axes.plot(np.linspace(0, top, len(curve) + 1)[1:], curve, color=colour(index))
        axes.margins(x=0.07, y=0.1)
        axes.set_xlim(left=0)
        axes.grid()
        _label_points(axes, {index: (top, curve[-1]) for index, curve in curves.items()})
    return {path: "The modulation spectrum of each system, against that of natural speech"}


def draw_learning_curves(systems: Sequence[System], folder: Path) -> dict[Path, str]:
    """A picture for each logged quantity, with a line for each seed. Returns their descriptions."""
    drawn = {}
    streams = dict.fromkeys(stream for system in systems for stream in system.first.parts("streams"))
    for key, label in (
        _CURVES | {f"validation_rmse_{s}": f"validation RMSE of {s}" for s in streams}
    ).items():
        curves = [
            (index, np.array(points))
            for index, system in enumerate(systems)
            for entry in system.seeds
            if (
                points := [
                    (row["epoch"], row[key]) for row in entry.history if np.isfinite(row.get(key, np.nan))
                ]
            )
        ]
        if not curves:
            continue
        with _chart(path := folder / f"{key}.png", systems) as figure:
            axes = figure.add_subplot(xlabel="epoch or EM pass", ylabel=label)
            for index, curve in curves:
                axes.plot(*curve.T, color=colour(index))
            values = np.concatenate([curve[:, 1] for _, curve in curves])
            ends = [curve[-1, 1] for _, curve in curves]
            # Early steps can lie far enough off to flatten all the rest.
            off = abs(values - np.median(ends))
            shown = np.append(values[off <= max(12 * np.median(off), 0.1 * abs(np.median(ends)))], ends)
            if margin := 0.1 * np.ptp(shown):
                axes.set_ylim(shown.min() - margin, shown.max() + margin)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            axes.grid()
            _label_points(axes, {index: tuple(curve[-1]) for index, curve in curves})
        drawn[path] = f"The {label} in training"
    return drawn
