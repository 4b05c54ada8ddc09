"""What the Kalman operators take, and the same model as one of first order."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldmtorch._backend.scan import as_blocks


class Inputs(NamedTuple):
    """A model with diagonal observation noise and no offset, and its observations, in one dtype.

    The tensors have their whole shapes, perhaps as expanded views. With a loading the channels are coupled,
    and a shared loading or noise variance has the leading axes `[1, 1]`. Without one they are independent.
    """

    y: Tensor  # [B, T, D]
    coefficients: Tensor  # [B, T, n, K], or [B, T, n, n, K]
    bias: Tensor  # [B, T, n]
    state_variance: Tensor  # [B, T, n], or for coupled channels the covariance [B, T, n, n]
    noise_variance: Tensor  # [B, T, D]
    initial_mean: Tensor  # [B, K, n]
    initial_variance: Tensor  # [B, K n, K n] if coupled, else as in `StateSpace`
    loading: Tensor | None  # [B, T, D, n]
    mask: Tensor  # [B, T, D]
    lengths: Tensor  # [B]

    @property
    def has_full_transition(self) -> bool:
        return self.coefficients.ndim == 5

    @property
    def has_state_covariance(self) -> bool:
        return self.state_variance.ndim == 4

    def pick(self, rows: Tensor | slice) -> "Inputs":
        """Some of the sequences."""
        return Inputs(*(part if part is None or len(part) == 1 else part[rows] for part in self))  # type: ignore[arg-type]


class Stacked(NamedTuple):
    """N models of the stacked state s[t] = (x[t], ..., x[t-K+1]), which has m = K n entries.

        x[t] = top[t] s[t-1] + bias[t] + N(0, state_covariance[t])
        y[t] = loading[t] x[t] + N(0, diag noise_variance[t])

    Each independent channel is a model of its own. An axis N or T may have size 1 where nothing varies.
    """

    y: Tensor  # [N, T, D]
    top: Tensor  # [N, T, n, m]
    bias: Tensor  # [N, T, n]
    state_covariance: Tensor  # [N, T, n, n]
    noise_variance: Tensor  # [N, T, D]
    initial_mean: Tensor  # [N, m]
    initial_covariance: Tensor  # [N, m, m]
    loading: Tensor  # [N, T, D, n]
    mask: Tensor  # [N, T, D]
    lengths: Tensor  # [N]


def stack(inputs: Inputs) -> Stacked:
    y, coefficients, bias, variance, noise, mean, spread, loading, mask, lengths = inputs
    if loading is not None:
        top = top_rows(coefficients)
        covariance = variance if inputs.has_state_covariance else variance.diag_embed()
        return Stacked(y, top, bias, covariance, noise, mean.flatten(1), spread, loading, mask, lengths)

    def apart(tensor: Tensor) -> Tensor:
        return tensor.transpose(1, 2).flatten(0, 1)[:, :, None]

    return Stacked(
        apart(y),
        apart(coefficients),
        apart(bias),
        apart(variance)[..., None],
        apart(noise),
        mean.mT.flatten(0, 1),
        channel_covariance(spread).flatten(0, 1),
        y.new_ones(1, 1, 1, 1),
        apart(mask),
        lengths[:, None].expand(-1, y.shape[2]).flatten(),
    )


def top_rows(coefficients: Tensor) -> Tensor:
    """The first n rows `[B, T, n, K n]` of the transition of the stacked state of coupled channels."""
    if coefficients.ndim == 4:
        coefficients = torch.diag_embed(coefficients.mT, dim1=2, dim2=3)
    return as_blocks(coefficients)[:, :, 0]


def channel_covariance(rows: Tensor) -> Tensor:
    """An `initial_variance` `[B, K or 3, n]` as the covariance within each channel, `[B, n, K, K]`."""
    if rows.shape[1] == 1:
        return rows.mT[..., None]
    first, second, between = pad(rows, (0, 0, 0, 3 - rows.shape[1])).unbind(1)
    return torch.stack([first, between, between, second], -1).unflatten(-1, (2, 2))
