"""Context networks: what turns linguistic features into the context of an output layer."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from ldmtorch._backend.checks import fill_padding
from ldmtorch._backend.torch_private import has_hooks
from ldmtorch.nn._layer.timing import repeat_rows
from ldmtorch.nn._networks.dropout import Dropout

_ACTIVATIONS = {"gelu": nn.GELU, "relu": nn.ReLU, "silu": nn.SiLU, "tanh": nn.Tanh}

Memory = dict[nn.Module, tuple[Tensor, Tensor]]


def _reverse(x: Tensor, lengths: Tensor | None) -> Tensor:
    """Reverse each sequence within its own length, leaving the padding at the end."""
    if lengths is None:
        return x.flip(1)
    batch, steps, width = x.shape
    step = torch.arange(steps, device=x.device)
    source = torch.where(step < lengths[:, None], lengths[:, None] - 1 - step, step)
    rows = source + steps * torch.arange(batch, device=x.device)[:, None]
    return x.reshape(-1, width).index_select(0, rows.flatten()).view_as(x)


class _Recurrent(nn.Module):
    """One LSTM layer. The two directions are separate because packed sequences miss the fused CPU kernel."""

    def __init__(self, in_features: int, width: int, bidirectional: bool, **factory: Any) -> None:
        super().__init__()
        self.forwards = nn.LSTM(in_features, width, batch_first=True, **factory)
        self.backwards = nn.LSTM(in_features, width, batch_first=True, **factory) if bidirectional else None

    def forward(self, x: Tensor, lengths: Tensor | None, memory: Memory | None) -> Tensor:
        output, state = self.forwards(x, None if memory is None else memory.get(self))
        if memory is not None:
            memory[self] = state
        if self.backwards is None:
            return output
        return torch.cat([output, _reverse(self.backwards(_reverse(x, lengths))[0], lengths)], dim=-1)


class FeedForwardLSTM(nn.Module):
    """Feed-forward layers, then LSTM layers, then feed-forward layers: the stack of Singh (2017).

    Maps `[B, T, in_features]` and optional `lengths` `[B]` to `[B, T, out_features]`.

    Args:
        in_features: size of an input row.
        before: widths of the feed-forward layers under the LSTMs.
        recurrent: widths of the LSTM layers, in each direction.
        after: widths of the feed-forward layers over the LSTMs.
        bidirectional: also read each sequence from its end. Such a network cannot stream.
        residual: add a layer's input to its output wherever their widths agree.
        activation: `"gelu"`, `"relu"`, `"silu"` or `"tanh"`.
        dropout: probability, after every layer.

    >>> network = FeedForwardLSTM(20, before=[32], recurrent=[16], after=[], bidirectional=True)
    >>> network(torch.zeros(2, 7, 20), torch.tensor([7, 4])).shape
    torch.Size([2, 7, 32])
    """

    def __init__(
        self,
        in_features: int,
        *,
        before: Sequence[int] = (512,),
        recurrent: Sequence[int] = (384, 384, 384),
        after: Sequence[int] = (512,),
        bidirectional: bool = False,
        residual: bool = False,
        activation: str = "gelu",
        dropout: float = 0.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        widths = [in_features, *before, *recurrent, *after]
        if len(widths) < 2 or not all(isinstance(width, int) and width > 0 for width in widths):
            raise ValueError(f"in_features and at least one layer need positive widths, got {widths}")
        if activation not in _ACTIVATIONS:
            raise ValueError(f"activation must be one of {sorted(_ACTIVATIONS)}, got {activation!r}")
        factory: dict[str, Any] = {"device": device, "dtype": dtype}
        self.in_features, self.residual = in_features, residual
        self.causal = not (bidirectional and recurrent)
        self.activation, self.dropout = _ACTIVATIONS[activation](), Dropout(dropout)
        self.layers = nn.ModuleList(nn.Linear(a, b, **factory) for a, b in pairwise([in_features, *before]))
        size = widths[len(before)]
        for width in recurrent:
            self.layers.append(_Recurrent(size, width, bidirectional, **factory))
            size = width * (2 if bidirectional else 1)
        self.layers.extend(nn.Linear(a, b, **factory) for a, b in pairwise([size, *after]))
        self.out_features = after[-1] if after else size

    def forward(self, inputs: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Run the network. Padding may hold anything, and comes out as zero."""
        if inputs.ndim != 3 or inputs.shape[-1] != self.in_features:
            raise ValueError(f"inputs must be [B, T, {self.in_features}], got {list(inputs.shape)}")
        lengths = None if lengths is None else lengths.to(inputs.device)
        return fill_padding(self._run(fill_padding(inputs, lengths), 0, lengths, None), lengths)

    def _forward_repeated(
        self, rows: Tensor, index: Tensor, extra: Tensor, lengths: Tensor | None, memory: Memory | None
    ) -> Tensor:
        """Run on `cat([rows[index], extra])`, projecting each of `rows` `[N, F]` only once.

        `memory` carries the LSTM states from one call to the next.
        """
        first, size = self.layers[0], rows.shape[-1]
        if not isinstance(first, nn.Linear) or has_hooks(first):
            return self._run(torch.cat([repeat_rows(rows, index), extra], dim=-1), 0, lengths, memory)
        shared = repeat_rows(nn.functional.linear(rows, first.weight[:, :size], first.bias), index)
        projected = torch.addmm(shared.flatten(0, 1), extra.flatten(0, 1), first.weight[:, size:].T)
        return self._run(self.dropout(self.activation(projected.view_as(shared))), 1, lengths, memory)

    def _run(self, x: Tensor, start: int, lengths: Tensor | None, memory: Memory | None) -> Tensor:
        for depth, layer in list(enumerate(self.layers))[start:]:
            y = self.activation(layer(x)) if isinstance(layer, nn.Linear) else layer(x, lengths, memory)
            y = self.dropout(y)
            x = x + y if self.residual and depth > 0 and x.shape == y.shape else y
        return x


class FeedForward(FeedForwardLSTM):
    """Feed-forward layers of widths `hidden_features`. Other arguments are those of `FeedForwardLSTM`."""

    def __init__(
        self,
        in_features: int,
        *,
        hidden_features: Sequence[int] = (512, 512, 512, 512),
        residual: bool = False,
        activation: str = "gelu",
        dropout: float = 0.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            in_features,
            before=hidden_features,
            recurrent=(),
            after=(),
            residual=residual,
            activation=activation,
            dropout=dropout,
            device=device,
            dtype=dtype,
        )


class LSTM(FeedForwardLSTM):
    """LSTM layers of widths `hidden_features`. Other arguments are those of `FeedForwardLSTM`."""

    def __init__(
        self,
        in_features: int,
        *,
        hidden_features: Sequence[int] = (256, 256),
        bidirectional: bool = False,
        residual: bool = False,
        dropout: float = 0.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            in_features,
            before=(),
            recurrent=hidden_features,
            after=(),
            bidirectional=bidirectional,
            residual=residual,
            dropout=dropout,
            device=device,
            dtype=dtype,
        )
