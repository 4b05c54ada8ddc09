"""What one stretch of a sequence leaves to the next."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ldmtorch._backend.checks import widest_dtype


@dataclass(frozen=True, eq=False)
class SequenceState:
    """All that the next frame needs from those before it: the result of `final_state`.

    Pass it as `state=` to a layer or a distribution to carry on. Its size does not grow with the frames seen.
    `state[index]` picks sequences, and `torch.save` keeps it.

    Attributes:
        model: The kind and the sizes of the distribution that made it. Any other refuses it.
            It is empty where a layer starts a sequence from its `start_level`.
        mean: `[B, K, n]`: the last `K` frames or hidden states, most recent first.
        covariance: Their covariance, batch first, or None if they are known exactly.
        owner: The layout of the layer that made the distribution, if one did.
        carried: What that layer needs besides, as tensors `[B, ...]`.
    """

    model: str
    mean: Tensor
    covariance: Tensor | None = None
    owner: str | None = None
    carried: dict[str, Tensor] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"SequenceState({len(self.mean)} sequences of {self.model})"

    def __getitem__(self, index: int | slice | list[int] | Tensor) -> "SequenceState":
        """The state of some of the sequences. It keeps the batch axis, also for one number."""
        rows = torch.arange(self.mean.shape[0], device=self.mean.device)[index].reshape(-1)
        return self._map(lambda tensor: tensor[rows.to(tensor.device)])

    def detach(self) -> "SequenceState":
        """The same values without their history, for truncated back-propagation."""
        return self._map(Tensor.detach)

    def to(self, device: torch.device | str) -> "SequenceState":
        """The state on another device."""
        widest = widest_dtype(torch.device(device))
        return self._map(
            lambda tensor: tensor.to(device, widest if tensor.dtype == torch.float64 else tensor.dtype)
        )

    def _repeat(self, count: int) -> "SequenceState":
        return self._map(lambda tensor: repeat_batch(tensor, count))

    def _map(self, change: Callable[[Tensor], Tensor]) -> "SequenceState":
        covariance = None if self.covariance is None else change(self.covariance)
        carried = {name: change(tensor) for name, tensor in self.carried.items()}
        return SequenceState(self.model, change(self.mean), covariance, self.owner, carried)


def repeat_batch(tensor: Any, count: int) -> Any:
    """`count` copies of a tensor `[B, ...]`, as `[count * B, ...]`. None stays None."""
    if tensor is None or count == 1:
        return tensor
    return tensor.expand(count, *tensor.shape).flatten(0, 1)


def last_frames(y: Tensor, lengths: Tensor | None, before: Tensor | None, count: int) -> Tensor:
    """The `count` latest of `before` and then `y` `[B, T, D]`, most recent first, as `before` is too."""
    before = y.new_zeros(y.shape[0], count, y.shape[2]) if before is None else before
    if lengths is None:
        newest = y if y.shape[1] == 1 else y[:, max(y.shape[1] - count, 0) :].flip(1)
        return torch.cat([newest, before], 1)[:, :count]
    places = lengths[:, None, None] + torch.arange(count - 1, -1, -1, device=y.device)[:, None]
    return torch.cat([before.flip(1), y], 1).take_along_dim(places, 1)


torch.serialization.add_safe_globals([SequenceState])
