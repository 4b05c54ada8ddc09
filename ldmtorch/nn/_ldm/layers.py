"""The linear dynamical layers (Singh 2017): general first and second order, and critically damped."""

from collections.abc import Mapping, Sequence
from typing import cast

import torch
from torch import Tensor

from ldmtorch._backend.options import check_choice
from ldmtorch.nn._filters import settling_bias
from ldmtorch.nn._layer.head import Head
from ldmtorch.nn._layer.links import (
    Contractions,
    Link,
    Pole,
    Positive,
    Reflections,
    StableMatrices,
    UnitRoots,
)
from ldmtorch.nn._layer.recursive import Recursion
from ldmtorch.nn._ldm import links_kernel
from ldmtorch.nn._ldm.latent import LatentLayer


class CriticallyDampedLDM(LatentLayer):
    """Hidden channels that glide towards their targets like critically damped springs, seen through noise.

        x[t] = 2 phi[t] x[t-1] - phi[t]^2 x[t-2] + (1 - phi[t])^2 target[t] + N(0, state_variance[t])
        y[t] = loading[t] @ x[t] + offset[t] + N(0, noise_variance[t])

    Args:
        in_features: size of a row of context.
        out_features: `D`.
        latent_features: `n`. By default there is one channel per feature, and no `loading` or `offset`.
        restart: start each segment afresh: its first frame is `N(initial_mean, initial_variance)`, and its
            second takes the state to have been at rest and adds `initial_velocity`.
        initial_state: start each sequence in that way, and run on from there. With neither option, `x` is
            0 before the first frame, or else the buffer `start_level` `[n]`, which `fit_em` may set.
        ramp: move the target in a line within each segment, from `target - slope / 2` at its start to
            `target + slope / 2` at its end. The layer then needs `durations`.
        tied: names of the parameters that do not depend on the context. By default none, or with
            `latent_features`, `"loading"`, `"offset"` and `"noise_variance"`.
        fixed: values by name, such as `{"state_variance": 1.0}`. Those parameters are tied and frozen.
        variance_floor: the least variance that `m_step` gives, as a fraction of the global variance.
        limit_growth: drop a frame's coefficients where the recursion would diverge.

    Example:
        >>> layer = CriticallyDampedLDM(in_features=8, out_features=3)
        >>> dist = layer(torch.randn(2, 50, 8), torch.tensor([50, 31]))
        >>> dist.log_prob(torch.randn(2, 50, 3)).shape, dist.mean.shape
        (torch.Size([2]), torch.Size([2, 50, 3]))
    """

    _dynamics_name, _level_name, _settles = "phi", "target", True

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        latent_features: int | None = None,
        restart: bool = False,
        initial_state: bool = False,
        ramp: bool = False,
        tied: Sequence[str] | None = None,
        fixed: Mapping[str, float] | None = None,
        variance_floor: float = 1e-4,
        limit_growth: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        options = {
            "latent_features": latent_features,
            "restart": restart,
            "initial_state": initial_state,
            "ramp": ramp,
            "tied": tied,
            "fixed": fixed,
            "variance_floor": variance_floor,
            "limit_growth": limit_growth,
        }
        super().__init__(in_features, out_features, options, device, dtype)
        zeros = torch.zeros(self.latent_features, device="cpu")
        self.phi = self._head("phi", zeros + 0.5, Pole())
        self.target = self._head("target", zeros, Link(), gain=1.0)
        self._add_shared_heads()

    def _dynamics(self, values: dict[str, Tensor]) -> Recursion:
        return Recursion("critically_damped", values["phi"], values["target"], values["state_variance"])

    def _linked(self, raw: Tensor, heads: list[Head]) -> dict[str, Tensor]:
        is_usual = len(heads) == 4 and not (self.has_loading or self.has_initial or self.ramp)
        if not is_usual or heads[0].link.folded or not links_kernel.applies(raw):
            return super()._linked(raw, heads)
        values = links_kernel.damped_links(raw, cast(Positive, heads[-1].link).limit)
        return {head.name: value for head, value in zip(heads, values, strict=True)}


class LDM(LatentLayer):
    """A hidden autoregressive process of first or second order, seen through noise.

        x[t] = sum_k coefficients[t, ..., k] x[t-1-k] + bias[t] + N(0, state_variance[t])
        y[t] = loading[t] @ x[t] + offset[t] + N(0, noise_variance[t])

    EM and networks keep the spectral radius under 1, and `assign` can set unit roots. Under a network, with
    a diagonal transition, `bias` is given as the level at which the state settles.

    Args:
        order: 1 or 2.
        transition: `"diagonal"`, with coefficients `[n, order]`, or `"full"`, with `[n, n, order]`.

    The other arguments are those of `CriticallyDampedLDM`.

    Example:
        >>> layer = LDM.from_states(20, 6, latent_features=2, order=1, transition="full")
        >>> layer(torch.randint(20, (2, 50))).rsample().shape
        torch.Size([2, 50, 6])
    """

    _dynamics_name, _level_name = "coefficients", "bias"

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        order: int = 2,
        transition: str = "diagonal",
        latent_features: int | None = None,
        restart: bool = False,
        initial_state: bool = False,
        ramp: bool = False,
        tied: Sequence[str] | None = None,
        fixed: Mapping[str, float] | None = None,
        variance_floor: float = 1e-4,
        limit_growth: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_choice("order", order, (1, 2))
        check_choice("transition", transition, ("diagonal", "full"))
        options = {
            "order": order,
            "transition": transition,
            "latent_features": latent_features,
            "restart": restart,
            "initial_state": initial_state,
            "ramp": ramp,
            "tied": tied,
            "fixed": fixed,
            "variance_floor": variance_floor,
            "limit_growth": limit_growth,
        }
        super().__init__(in_features, out_features, options, device, dtype)
        ones = torch.ones(self.latent_features, device="cpu")
        if self.full:
            start = ones.diag()[..., None] * ones.new_tensor([0.7, 0.0][:order])
            link: Link = Contractions() if self.num_states is None else StableMatrices()
        else:
            start = ones[:, None] * ones.new_tensor([0.7] if order == 1 else [1.0, -0.25])
            link = Reflections() if self._source("coefficients") == "features" else UnitRoots()
        self._settles = self.num_states is None and not self.full
        self.coefficients = self._head("coefficients", start, link)
        self.bias = self._head("bias", 0 * ones, Link(), gain=1.0)
        self._add_shared_heads()

    def _dynamics(self, values: dict[str, Tensor]) -> Recursion:
        coefficients, bias = values["coefficients"], values["bias"]
        bias = settling_bias(coefficients, bias) if self._settles else bias
        return Recursion("full" if self.full else "diagonal", coefficients, bias, values["state_variance"])
