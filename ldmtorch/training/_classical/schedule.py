"""What each epoch of a classical system does."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

Source = Literal["stored", "own", "aligner", "switching"]


class Epoch(NamedTuple):
    """One pass over the training utterances."""

    # "align" only stores the aligner's alignments; "trajectory" takes gradient steps.
    trains: Literal["aligner", "align", "model", "trajectory"]
    # Where the sub-phones come from: the last alignments, the model in training, its aligner, or its LDM.
    source: Source
    # What happens before the pass.
    begins: Literal["starting", "clustering", "boosting"] | None = None


def _source(segmentation: str, framewise: bool) -> Source:
    """Where a model that has been trained at all gets its sub-phones."""
    if segmentation == "hidden":
        return "own"
    return "aligner" if segmentation == "hmm" and framewise else "stored"


def _alignment(segmentation: str, framewise: bool) -> list[Epoch]:
    """An LDM cannot take soft occupancies, so its aligner's alignments are stored first."""
    return [Epoch("align", "aligner")] if segmentation == "hmm" and not framewise else []


def from_nothing(
    segmentation: str, framewise: bool, aligner_iterations: int, iterations: Sequence[int], switching: int
) -> list[Epoch]:
    """The aligner, then monophones, then a clustering before each further entry of `iterations`."""
    epochs = [Epoch("aligner", "own" if i else "stored") for i in range(aligner_iterations)]
    epochs += _alignment(segmentation, framewise)
    source = _source(segmentation, framewise)
    for stage, count in enumerate(iterations):
        first = Epoch("model", "stored" if source == "own" else source, "clustering" if stage else "starting")
        epochs += [first, *[Epoch("model", source)] * (count - 1)]
    return epochs + [Epoch("model", "switching")] * switching


def from_voice(segmentation: str, framewise: bool, iterations: int, switching: bool) -> list[Epoch]:
    """The trees stay. The aligner's leaves are adapted, then the model's."""
    if switching:
        return [Epoch("model", "switching")] * iterations
    return [
        *[Epoch("aligner", "own")] * (iterations if segmentation == "hmm" else 0),
        *_alignment(segmentation, framewise),
        *[Epoch("model", _source(segmentation, framewise))] * iterations,
    ]


def trajectory_epochs(count: int) -> list[Epoch]:
    """Gradient steps on the last alignments."""
    return [Epoch("trajectory", "stored", None if i else "boosting") for i in range(count)]
