"""The standard HMM and the trajectory HMM, which share their parameters, as a layer."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch._backend.checks import no_autocast
from ldmtorch._backend.options import check_choice
from ldmtorch.distributions import SequenceDistribution, Trajectory, Transformed
from ldmtorch.nn._layer.links import Link
from ldmtorch.nn._layer.observed import ObservedLayer
from ldmtorch.nn._trajectory.em import StandardEstimator


class TrajectoryHMM(ObservedLayer):
    """Gaussians on static and dynamic features, normalised over trajectories (Shannon et al. 2011).

        p(y) is proportional to prod_t prod_w N((window_w y)[t]; means[t, w], variances[t, w])

    The mean of the distribution is MLPG. Gradients of `log_prob` train the trajectory HMM, while `e_step`
    and `m_step` train the standard HMM, which takes the windowed features to be independent: the
    statistics hold the log likelihood of those.

    Args:
        in_features: size of a row of context.
        out_features: `D`.
        windows: centred windows; by default `[1]`, `[-0.5, 0, 0.5]` and `[1, -2, 1]`.
        covariance: with `"full"` the features are independent only after a shared linear `transform`.
        variance_boost: multiplies the distribution's covariance and leaves its mean alone. About 3 makes up
            for the standard HMM's overconfidence. It is an attribute, is kept in `state_dict`, and plays
            no part in EM.
        tied: which of `"means"` and `"variances"` do not depend on the context.
        variance_floor: the least variance that `m_step` gives, as a fraction of the global variance.

    Example:
        >>> layer = TrajectoryHMM.from_states(10, 3)
        >>> layer(torch.tensor([[4, 7]]), durations=torch.tensor([[5, 6]])).mean.shape
        torch.Size([1, 11, 3])
    """

    _estimator_type = StandardEstimator

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        windows: Sequence[Sequence[float]] | None = None,
        covariance: str = "diagonal",
        variance_boost: float = 1.0,
        tied: Sequence[str] = (),
        variance_floor: float = 1e-4,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        options = {
            "windows": windows,
            "covariance": covariance,
            "tied": tied,
            "variance_floor": variance_floor,
        }
        super().__init__(in_features, out_features, options, device, dtype)
        check_choice("covariance", covariance, ("diagonal", "full"))
        self.full = covariance == "full"
        self.variance_boost = variance_boost
        if windows is not None and not (
            len(windows) > 0 and all(hasattr(window, "__len__") and len(window) % 2 for window in windows)
        ):
            raise ValueError(f"windows must be rows of odd length, got {windows!r}")
        self.windows = None if windows is None else tuple(tuple(map(float, window)) for window in windows)
        variances = torch.ones(3 if windows is None else len(windows), out_features, device="cpu")
        variances[1:] = math.exp(-2)
        self.means = self._head("means", 0 * variances, Link(), gain=0.3)
        self.variances = self._head("variances", variances, self._variance_link("variances"))
        if self.full:
            self.options["tied"] = sorted({*self.options["tied"], "transform"})
            self.transform = self._head("transform", torch.eye(out_features, device="cpu"), Link())
        self._finish_heads()

    @property
    def variance_boost(self) -> float:
        return self.options["variance_boost"]

    @variance_boost.setter
    def variance_boost(self, factor: float) -> None:
        if not 0 < factor < math.inf:
            raise ValueError(f"variance_boost must be positive, got {factor!r}")
        self.options["variance_boost"] = float(factor)

    @property
    def independent_features(self) -> bool:  # type: ignore[override]
        return not self.full

    @property
    def delta_windows(self) -> tuple[tuple[float, ...], ...]:
        return self.windows or tuple(map(tuple, ops.DEFAULT_WINDOWS))

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # It is no buffer, so that a change of dtype cannot round it and reading it never waits for a device.
        boost = torch.tensor(self.variance_boost, dtype=torch.float64, device="cpu")
        destination[f"{prefix}variance_boost"] = boost

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        boost = state_dict.pop(f"{prefix}variance_boost", None)
        if boost is not None:
            self.variance_boost = float(boost)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def forward(
        self,
        context: Tensor,
        lengths: Tensor | None = None,
        *,
        durations: Tensor | None = None,
        num_frames: int | None = None,
    ) -> SequenceDistribution:
        """The distribution of `y` `[B, T, D]`: a `Trajectory`, `Transformed` if the covariance is full.

        The arguments are those of `ARHMM.forward`.
        """
        timing = self._timing(context, lengths, durations, num_frames)
        values = self._frame_values(timing, compact=("transform",))
        means, variances = values["means"], values["variances"]
        if self.variance_boost != 1:
            variances = variances * self.variance_boost
        if not self.full:
            return Trajectory(means, variances, self.windows, timing.lengths, validate_args=False)
        transform = values["transform"]
        with no_autocast(means):
            means = means @ transform.T
        return Transformed(
            Trajectory(means, variances, self.windows, timing.lengths, validate_args=False), transform
        )
