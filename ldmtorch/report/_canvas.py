"""The look that all pictures share. Nothing here touches pyplot or its global state."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from ldmtorch._files import write_bytes

COLOURS = (
    *("#0072b2", "#d55e00", "#00875f", "#b5578c", "#a87400", "#6a4fc4"),
    *("#444444", "#1793a8", "#b3202c", "#6b8013", "#7a4a2b", "#1b2f7a"),
)
_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # the names of runs, phones and utterances may hold dollar signs
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#777777",
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
}


def colour(index: int) -> str:
    """The colour of the run at `index`."""
    return COLOURS[index % len(COLOURS)]


@contextmanager
def picture(path: Path, width: float, height: float) -> Iterator[Figure]:
    """Give a figure of that many inches, and write it as a PNG when the block ends."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((width, height), dpi=150, layout="constrained")
        yield figure
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png")
    write_bytes(path, buffer.getvalue())
