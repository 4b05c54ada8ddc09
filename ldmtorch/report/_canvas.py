"""The look that all pictures share. Nothing here touches pyplot or its global state."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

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
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
}


def colour(index: int) -> str:
    """The colour of the system at `index`."""
    return COLOURS[index % len(COLOURS)]


@contextmanager
def picture(
    path: Path, width: float, height: float, *, vector: bool = False, key: Sequence[str] = ()
) -> Iterator[Figure]:
    """Give a figure of that many inches, and write it as a PNG when the block ends.

    With `vector`, a PDF goes beside it. That stands alone, so it gets a `key`: the names of the colours.
    """
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((width, height), dpi=150, layout="constrained")
        yield figure
        write_bytes(path, _encoded(figure, "png"))
        if key:
            figure.set_layout_engine("none")
            lines = [Line2D([], [], color=colour(index), linewidth=3) for index in range(len(key))]
            labels = [f"{number} {name}" for number, name in enumerate(key, 1)]
            figure.legend(lines, labels, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2)
        if vector:
            options = {"bbox_inches": "tight", "metadata": {"CreationDate": None}}
            write_bytes(path.with_suffix(".pdf"), _encoded(figure, "pdf", **options))


def _encoded(figure: Figure, kind: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, **options)
    return buffer.getvalue()
