"""Metrics that are a total over frames divided by their number, as `ldmtorch test` pools them."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor
from torchmetrics import Metric

from ldmtorch._backend.checks import check_lengths, check_tensor, frame_mask, widest_dtype
from ldmtorch._backend.options import check_choice, describe
from ldmtorch.speech import mel_cepstral_distortion


class _FrameMean(Metric):
    """A mean over the frames of every batch and process. With no frames it is NaN."""

    higher_is_better = False
    full_state_update = False
    plot_lower_bound = 0.0
    total: Tensor
    frames: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("frames", torch.zeros((), dtype=torch.long), dist_reduce_fx="sum")

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Any = "") -> torch.nn.Module:
        """Follow the owning module to another device, but never to half precision, in which sums stall."""

        def move(state: Tensor) -> Tensor:
            like = fn(torch.zeros(1, device=state.device))
            return state.to(like.device, widest_dtype(like) if state.is_floating_point() else state.dtype)

        return super()._apply(move, exclude_state)

    def _add(self, values: Tensor, counted: Tensor) -> None:
        self.total = self.total + torch.where(counted, values, 0).sum(dtype=self.total.dtype)
        self.frames = self.frames + counted.sum()

    def compute(self) -> Tensor:
        """The score of all that was seen since `reset`."""
        return self.total / self.frames


def _counted(
    preds: Tensor, target: Tensor, layout: str, lengths: Tensor | None, mask: Tensor | None
) -> Tensor:
    """Check a batch, and return the frames to score, bool `[B, T]`."""
    check_tensor("preds", preds, layout)
    check_tensor("target", target, layout, **dict(zip(layout.split(), preds.shape, strict=True)))
    inside = frame_mask(check_lengths(lengths, preds), preds.shape[1])
    if mask is None:
        return inside
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.shape != inside.shape:
        raise ValueError(f"mask must be bool {list(inside.shape)}, got {describe(mask)}")
    return inside & mask


def _difference(preds: Tensor, target: Tensor) -> Tensor:
    return preds.to(torch.promote_types(preds.dtype, torch.float32)) - target


class MelCepstralDistortion(_FrameMean):
    """Mel-cepstral distortion in dB, frame by frame and from c1 up.

    Args:
        formula: `"merlin"` or `"singh"`, as in `speech.mel_cepstral_distortion`.
        options: those of `torchmetrics.Metric`.

    >>> natural = torch.zeros(2, 50, 60)
    >>> MelCepstralDistortion()(natural + torch.eye(60)[1], natural, torch.tensor([50, 31])).float()
    tensor(6.1419)
    """

    is_differentiable = True

    def __init__(self, formula: Literal["merlin", "singh"] = "merlin", **options: Any) -> None:
        super().__init__(**options)
        check_choice("formula", formula, ("merlin", "singh"))
        self.formula = formula
        self._unit_decibels = mel_cepstral_distortion([[0.0, 0.0]], [[0.0, 1.0]], formula=formula)

    def update(
        self, preds: Tensor, target: Tensor, lengths: Tensor | None = None, *, mask: Tensor | None = None
    ) -> None:
        """Add a batch. What is not scored may hold anything.

        Args:
            preds, target: mel-cepstra `[B, T, M]` with c0 first, in their own units and not z-scored.
            lengths: `[B]`, or None if nothing is padded.
            mask: bool `[B, T]`, False on further frames to leave out, such as the silence at the edges.
        """
        counted = _counted(preds, target, "B T M", lengths, mask)
        if preds.shape[2] < 2:
            raise ValueError(f"preds must hold c0 and at least c1, got shape {list(preds.shape)}")
        error = torch.where(counted[..., None], _difference(preds, target)[..., 1:], 0)
        self._add(self._unit_decibels * torch.linalg.vector_norm(error, dim=2), counted)


class F0Error(_FrameMean):
    """The root mean square error of F0 in Hz, over the frames that are voiced in both.

    >>> F0Error()(torch.tensor([[103.0, 0.0, 200.0]]), torch.tensor([[100.0, 120.0, 0.0]])).float()
    tensor(3.)
    """

    is_differentiable = False

    def update(
        self, preds: Tensor, target: Tensor, lengths: Tensor | None = None, *, mask: Tensor | None = None
    ) -> None:
        """Add a batch of F0 `[B, T]` in Hz, 0 where unvoiced. The rest is as in `MelCepstralDistortion`."""
        # Written so that a NaN counts as voiced, and shows in the score.
        both = _counted(preds, target, "B T", lengths, mask) & ~(preds <= 0) & ~(target <= 0)
        self._add(_difference(preds, target).detach().square(), both)

    def compute(self) -> Tensor:
        """The score of all that was seen since `reset`."""
        return super().compute().sqrt()


class VoicingError(_FrameMean):
    """The percentage of frames that are voiced in only one of the two.

    >>> VoicingError()(torch.tensor([[103.0, 0.0]]), torch.tensor([[100.0, 120.0]])).float()
    tensor(50.)
    """

    is_differentiable = False

    def update(
        self, preds: Tensor, target: Tensor, lengths: Tensor | None = None, *, mask: Tensor | None = None
    ) -> None:
        """Add a batch of F0 `[B, T]` in Hz, 0 where unvoiced. The rest is as in `MelCepstralDistortion`."""
        counted = _counted(preds, target, "B T", lengths, mask)
        self._add(100.0 * ((preds > 0) != (target > 0)), counted)
