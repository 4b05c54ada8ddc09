"""An autoregressive model whose regressors are any functions of the past."""

from collections.abc import Callable

import torch
from torch import Tensor

from ldmtorch._backend.checks import fill_padding
from ldmtorch._backend.options import describe
from ldmtorch.distributions._autoregressive import Autoregressive
from ldmtorch.distributions._base import SequenceDistribution

Summarizer = Callable[[Tensor], Tensor]


class Summarized(SequenceDistribution):
    """An autoregressive model on any functions of the past. It is not Gaussian: only its density is known."""

    def __init__(
        self,
        summaries: Summarizer,
        coefficients: Tensor,
        bias: Tensor,
        variance: Tensor,
        lengths: Tensor | None,
    ) -> None:
        self.summaries, self.coefficients, self.bias = summaries, coefficients, bias
        self.innovation_variance = variance
        super().__init__(bias, bias.shape[2], lengths, validate_args=False)

    def frame_log_prob(self, y: Tensor) -> Tensor:
        """The log density of each frame given its past, `[B, T]`."""
        if y.shape != self.bias.shape:
            raise ValueError(f"y must be float {list(self.bias.shape)}, got {describe(y)}")
        y = fill_padding(y, self.lengths)
        summaries = self.summaries(y)
        full = self.coefficients.ndim == 5
        terms = (
            (self.coefficients * summaries[:, :, None]).flatten(-2) if full else self.coefficients * summaries
        )
        build: Callable[..., Autoregressive] = Autoregressive.full if full else Autoregressive
        no_feedback = torch.zeros_like(self.coefficients[..., :1])
        mean = self.bias + terms.sum(-1)
        return build(
            no_feedback, mean, self.innovation_variance, self.lengths, validate_args=False
        ).frame_log_prob(y)

    def log_prob(self, y: Tensor) -> Tensor:
        return self.frame_log_prob(y).sum(-1)

    @property
    def mean(self) -> Tensor:
        raise NotImplementedError("a model with summarizers has no closed-form mean: use linear windows")
