"""Linear Gaussian state-space models that vary from frame to frame, and what a filter takes and gives."""

from dataclasses import KW_ONLY, dataclass
from itertools import product
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ldmtorch._backend.checks import check_lengths, check_tensor, working_dtype

Transition = Literal["diagonal", "full", "critically_damped"]

_COEFFICIENT_LAYOUTS = {"diagonal": "B T n K", "full": "B T n n K", "critically_damped": "B T n"}


@dataclass(frozen=True, eq=False)
class StateSpace:
    """A batch of linear Gaussian state-space models of order K = 1 or 2.

        x[t] = sum_k coefficients[t, ..., k] x[t-1-k] + bias[t] + N(0, diag state_variance[t])
        y[t] = loading[t] @ x[t] + offset[t] + N(0, diag noise_variance[t])

    Attributes:
        coefficients: `[B, T, n, K]`, or `[B, T, n, n, K]` for a full transition. For a critically damped
            one it is phi `[B, T, n]`, and stands for `(2 phi, -phi^2)`.
        bias: `[B, T, n]`. For a critically damped transition it is the target, and stands for
            `(1 - phi)^2 target`.
        state_variance: `[B, T, n]`, or None with a `state_covariance`. Any variance may be zero.
        noise_variance: `[B, T, D]` or `[D]`, or None with a `noise_covariance`.
        loading: `[B, T, D, n]`, `[D, n]`, or None for the identity.
        lengths: `[B]`, or None if nothing is padded.
        transition: "diagonal", "full" or "critically_damped".
        offset: `[B, T, D]` or `[D]`. Zero by default.
        initial_mean: `[B, K, n]`, of `x[-1]` and `x[-2]`. Zero by default.
        initial_variance: `[B, K, n]`, of the same, which are independent. Zero by default. For K = 2 it may
            be `[B, 3, n]`, and the third row is then their covariance within each channel.
        state_covariance: `[n, n]` or `[B, T, n, n]`, in place of `state_variance`.
        noise_covariance: `[D, D]` or `[B, T, D, D]`, in place of `noise_variance`.
        initial_covariance: `[K n, K n]` or `[B, K n, K n]`, of `x[-1]` and then `x[-2]`, in place of
            `initial_variance`.
    """

    coefficients: Tensor
    bias: Tensor
    state_variance: Tensor | None
    noise_variance: Tensor | None
    loading: Tensor | None = None
    lengths: Tensor | None = None
    _: KW_ONLY
    transition: Transition = "diagonal"
    offset: Tensor | None = None
    initial_mean: Tensor | None = None
    initial_variance: Tensor | None = None
    state_covariance: Tensor | None = None
    noise_covariance: Tensor | None = None
    initial_covariance: Tensor | None = None

    def __post_init__(self) -> None:
        if self.transition not in _COEFFICIENT_LAYOUTS:
            raise ValueError(
                f"transition must be one of {list(_COEFFICIENT_LAYOUTS)}, got {self.transition!r}"
            )
        if not self._is_one_shape():
            self._check_shapes()
        if self.lengths is not None:
            check_lengths(self.lengths, self.bias)

    def _is_one_shape(self) -> bool:
        """A quick yes for the commonest models, which online use builds anew for every frame."""
        has_start = self.initial_mean is not None or self.initial_variance is not None
        if self.is_coupled or has_start or self.offset is not None:
            return False
        framed = self.bias, self.state_variance, self.noise_variance
        for part in (self.coefficients, *framed):
            if not (isinstance(part, Tensor) and part.is_floating_point()):
                return False
        shape, given = self.bias.shape, self.coefficients.shape
        allowed = [shape] if self.transition == "critically_damped" else [(*shape, 1), (*shape, 2)]
        return len(shape) == 3 and given in allowed and framed[1].shape == framed[2].shape == shape  # type: ignore[union-attr]

    def _check_shapes(self) -> None:
        names = ("phi", "target") if self.transition == "critically_damped" else ("coefficients", "bias")
        check_tensor(names[0], self.coefficients, _COEFFICIENT_LAYOUTS[self.transition])
        if self.order not in (1, 2):
            raise ValueError(
                f"coefficients must have K=1 or 2 lags, got shape {list(self.coefficients.shape)}"
            )
        sizes = dict(zip("BTn", self.coefficients.shape[:3], strict=True))
        check_tensor(names[1], self.bias, "B T n", **sizes)
        if self.loading is not None:
            check_tensor("loading", self.loading, "D n", "B T D n", **sizes)
        sizes |= {"D": self.shape[2], "K": self.order, "Kn": self.order * sizes["n"], "3": 3}
        if self.offset is not None:
            check_tensor("offset", self.offset, "D", "B T D", **sizes)
        if self.initial_mean is not None:
            check_tensor("initial_mean", self.initial_mean, "B K n", **sizes)
        self._check_spread("state", sizes, ["B T n"], ["n n", "B T n n"])
        self._check_spread("noise", sizes, ["D", "B T D"], ["D D", "B T D D"])
        if self.initial_variance is not None or self.initial_covariance is not None:
            self._check_spread("initial", sizes, ["B K n", "B 3 n"][: self.order], ["Kn Kn", "B Kn Kn"])

    def _check_spread(
        self, noun: str, sizes: dict[str, int], vectors: list[str], matrices: list[str]
    ) -> None:
        variance, covariance = getattr(self, f"{noun}_variance"), getattr(self, f"{noun}_covariance")
        if covariance is None:
            check_tensor(f"{noun}_variance", variance, *vectors, **sizes)
        elif variance is None:
            check_tensor(f"{noun}_covariance", covariance, *matrices, **sizes)
        else:
            raise ValueError(f"{noun}_variance must be None when {noun}_covariance is given, got both")

    @property
    def is_coupled(self) -> bool:
        """Whether the channels must be filtered together: there is a loading or a full matrix."""
        return not (
            self.transition != "full"
            and self.loading is None
            and self.state_covariance is None
            and self.noise_covariance is None
            and self.initial_covariance is None
        )

    @property
    def order(self) -> int:
        """K."""
        return 2 if self.transition == "critically_damped" else self.coefficients.shape[-1]

    @property
    def shape(self) -> tuple[int, int, int]:
        """`(B, T, D)`, the shape of the observations."""
        batch, frames, channels = self.bias.shape
        return batch, frames, channels if self.loading is None else self.loading.shape[-2]

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of results: float64 if any parameter is, else float32."""
        return working_dtype(
            self.coefficients, self.bias, self.state_variance, self.noise_variance, self.loading, self.offset,
            self.initial_mean, self.initial_variance, self.state_covariance, self.noise_covariance,
            self.initial_covariance,
        )  # fmt: skip


class Inputs(NamedTuple):
    """What every filter takes: a model with diagonal observation noise and no offset, and its observations.

    The numbers have one dtype. The tensors have their whole shapes, perhaps as expanded views. With a loading
    the channels are coupled, and a shared loading or noise variance has the leading axes `[1, 1]`. Without
    one they are independent.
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
    is_damped: bool = False  # `coefficients` is phi [B, T, n, 1] and `bias` the target; never when coupled

    @property
    def order(self) -> int:
        return self.initial_mean.shape[1]

    @property
    def numbers(self) -> dict[str, Tensor]:
        """The fields that have gradients, in order."""
        return {name: part for name, part in zip(_NUMBERS, self, strict=False) if part is not None}  # type: ignore[misc]

    @property
    def has_full_transition(self) -> bool:
        return self.coefficients.ndim == 5

    @property
    def has_state_covariance(self) -> bool:
        return self.state_variance.ndim == 4


_NUMBERS = Inputs._fields[:8]

# When the moments of a state are read: before its frame is observed, after it, after all frames, or only
# after each sequence's last.
NEVER, PAST, PRESENT, ALL, END = range(5)
# What is read beside the mean.
NOTHING, VARIANCE, COVARIANCE, LAGGED = range(4)


class Request(NamedTuple):
    """What is asked of a filter.

    Its answer is about G groups of channels that are independent of each other: one group if they are
    coupled, and else one for each. In a group of g channels, entry `k g + i` of the state is channel i, k
    frames ago.
    """

    when: int = NEVER
    spread: int = NOTHING
    keeps: bool = False  # whether a gradient of the likelihood is expected, which is quicker for kept states

    def entries(self, inputs: Inputs) -> int:
        """How many entries of a group's state have their means read."""
        size = 1 if inputs.loading is None else inputs.bias.shape[2]
        lags = inputs.order if self.when == END else inputs.order + 1 if self.spread == LAGGED else 1
        return 0 if self.when == NEVER else lags * size

    def pairs(self, inputs: Inputs) -> tuple[tuple[int, int], ...]:
        """The pairs of entries that have their covariances read."""
        entries = range(0 if self.spread == NOTHING else self.entries(inputs))
        if self.spread == VARIANCE:
            return tuple((i, i) for i in entries)
        if inputs.loading is None and self.when == END:
            return ((0, 0), (1, 1), (0, 1))[: 2 * inputs.order - 1]
        if self.spread != LAGGED or inputs.loading is None or inputs.has_full_transition:
            return tuple(product(entries, entries))
        size = inputs.bias.shape[2]
        within = [(i, j) for channel in range(size) for i, j in product(entries[channel::size], repeat=2)]
        return *within, *product(range(size), range(size))

    def shapes(self, inputs: Inputs) -> list[tuple[int, ...]]:
        """Those of the first three fields of the `Answer`."""
        batch, frames, size = inputs.bias.shape
        groups, read = size if inputs.loading is None else 1, 1 if self.when == END else frames
        terms = frames if self.when == PAST and inputs.loading is not None else 1
        return [
            (batch, terms),
            (batch, read, self.entries(inputs), groups),
            (batch, read, len(self.pairs(inputs)), groups),
        ]


class Answer(NamedTuple):
    """What a filter gives, or its gradients, which are None where nothing used it. Padding is zero."""

    terms: Any  # [B, 1]: the log likelihood. For the `PAST` of coupled channels, [B, T]: that of each frame.
    means: Any  # [B, T, entries, G], with one frame for `END`
    spreads: Any  # [B, T, pairs, G], likewise
    kept: Any = None  # whatever the filter's gradient wants to have of its first pass
