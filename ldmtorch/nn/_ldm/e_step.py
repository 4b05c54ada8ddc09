"""The E-step of the LDM layers (Singh 2017, 2.4).

With states, the moments are
- `dynamics`, of (x[t], lags, 1, [second frame]) per channel, or of all channels for a full transition;
- `initial`, of (x[t], 1) per channel on the frames that start afresh;
- `noise`, the squared error of each feature; or with a loading `latent`, of (x[t], 1), and `observed`, of
  y[t] times (x[t], 1, y[t]).
Under a network each of `dynamics`, `initial` and `noise` is a regression of `readout`.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn import functional

from ldmtorch.nn._em.gaussian import frame_totals
from ldmtorch.nn._em.readout import readout_moments, regressors
from ldmtorch.nn._layer.frames import Observations
from ldmtorch.nn._layer.recursive import leak
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._layer.timing import Timing
from ldmtorch.nn._ldm.posterior import Posterior
from ldmtorch.ops._hidden.state_sums import channel_moments, joint_moments
from ldmtorch.ops._kalman.segments.batch import segment_sums

if TYPE_CHECKING:
    from ldmtorch.nn._ldm.latent import LatentLayer


def _statistics(
    layer: "LatentLayer", score: Tensor, occupancy: Tensor, sums: dict[str, Tensor], data: Observations
) -> Statistics:
    sums["totals"] = frame_totals(data.y.flatten(0, 1), data.present.flatten(0, 1))
    return Statistics(score, occupancy, dict(sorted(sums.items())), layer._layout)


def restarting_statistics(layer: "LatentLayer", timing: Timing, data: Observations, count: int) -> Statistics:
    """For states that restart and frames that are all observed, with each state's gains computed once."""
    n, K, valid = layer.latent_features, layer.order, timing.valid.flatten()
    first = (layer._ages(timing).flatten() == 0) & valid
    starts = first.nonzero()[:, 0]
    lengths = (first.cumsum(0) - 1)[valid].bincount(minlength=len(starts))
    states = timing.spread(timing.context).flatten()
    result = segment_sums(
        layer._segment_model(), data.y.flatten(0, 1), states[starts], starts, lengths, count
    )
    occupancy = states[valid].bincount(minlength=count).double()
    if not (layer.has_loading or layer.full):
        dynamics = result.dynamics if K == 2 else result.dynamics[:, [0, 1, 3]][:, :, [0, 1, 3]]
        sums = {"dynamics": dynamics.permute(0, 3, 1, 2), "initial": result.initial.permute(0, 3, 1, 2)}
        sums |= {"noise": result.observed, "noise_counts": occupancy[:, None].repeat(1, n)}
        return _statistics(layer, result.log_likelihood, occupancy, sums, data)

    def pick(moments: Tensor, index: Tensor) -> Tensor:
        return moments[:, index[..., :, None], index[..., None, :]]

    lagged = torch.arange((K + 1) * n).reshape(K + 1, n).T
    drive = (K + 1) * n + torch.arange(1 + layer.has_velocity)
    if layer.full:
        index = torch.cat([lagged[:, 0], lagged[:, 1:].flatten(), drive])[None]
    else:
        index = torch.cat([lagged, drive.expand(n, -1)], 1)
    sums = {
        "dynamics": pick(result.dynamics, index),
        "initial": pick(result.initial, torch.stack([lagged[:, 0], torch.full((n,), n)], 1)),
    }
    latent, observed = (
        result.initial + pick(result.dynamics, torch.cat([lagged[:, 0], drive[:1]])),
        result.observed,
    )
    if layer.has_loading:
        sums |= {"latent": latent, "observed": observed}
    else:
        noise = observed[:, -1] - 2 * observed.diagonal(0, 1, 2) + latent.diagonal(0, 1, 2)[:, :n]
        sums |= {"noise": noise, "noise_counts": occupancy[:, None].repeat(1, n)}
    return _statistics(layer, result.log_likelihood, occupancy, sums, data)


def _variance(posterior: Posterior) -> Tensor:
    """Of x[t], `[N, n]`."""
    lagged = posterior.lagged_covariance
    return lagged[..., 0, 0] if lagged.ndim == 4 else lagged[:, :, 0, :, 0].diagonal(0, 1, 2)


def state_statistics(
    layer: "LatentLayer", timing: Timing, data: Observations, posterior: Posterior, count: int
) -> Statistics:
    valid, n, K = timing.valid, layer.latent_features, layer.order
    states, y, present = timing.spread(timing.context)[valid], data.y[valid].double(), data.present[valid]
    ages, mean, x = posterior.ages, posterior.mean, posterior.mean[..., 0]
    ones = x.new_ones(len(x), 1)

    def total(values: Tensor, bins: Tensor = states) -> Tensor:
        """Sums by state. Frames in the bin `count` are left out."""
        return values.new_zeros(count + 1, *values.shape[1:]).index_add_(0, bins, values)[:count]

    column, running = states[:, None], (ages > 0).double()[:, None]
    drive = torch.cat([ones, (ages == 1)[:, None]], 1) if layer.has_velocity else ones
    spread = total(posterior.lagged_covariance, torch.where(ages > 0, states, count))
    if layer.full:
        lagged = torch.arange((K + 1) * n, device=x.device).reshape(n, K + 1)
        order = torch.cat([lagged[:, 0], lagged[:, 1:].flatten()])
        values = torch.cat([mean.flatten(1)[:, order], drive], 1)
        dynamics = joint_moments(values, values, column, running, count)[:, None]
        spread = spread.reshape(count, 1, len(order), -1)[:, :, order][..., order]
    else:
        dynamics = channel_moments(
            torch.cat([mean.mT, drive[..., None].expand(-1, -1, n)], 1), column, running, count
        )
    dynamics[..., : spread.shape[-1], : spread.shape[-1]] += spread
    sums = {"dynamics": dynamics}
    if layer.has_initial:
        first = ages == 0
        values = torch.stack([x[first], torch.ones_like(x[first])], 1)
        sums["initial"] = channel_moments(values, column[first], ones[first], count)
        sums["initial"][..., 0, 0] += total(_variance(posterior)[first], states[first])
    if posterior.covariance is None or not layer.has_loading:
        sums["noise"] = total(present * ((y - x).square() + _variance(posterior)))
        sums["noise_counts"] = total(present.double()).expand(-1, n).clone()
    else:
        values, excess = torch.cat([x, ones], 1), y.new_zeros(count, n + 2, y.shape[1])
        if len(gaps := (~present.all(1)).nonzero()[:, 0]):
            y[gaps], uncertainty = _imputed(
                layer, states[gaps], y[gaps], present[gaps], x[gaps], posterior.covariance[gaps]
            )
            excess = total(uncertainty, states[gaps])
        sums["latent"] = joint_moments(values, values, column, ones, count)
        sums["latent"][:, :n, :n] += total(posterior.covariance)
        sums["observed"] = (
            torch.cat([joint_moments(values, y, column, ones, count), total(y.square())[:, None]], 1) + excess
        )
    return _statistics(layer, posterior.log_likelihood, total(ones[:, 0]), sums, data)


def _imputed(
    layer: "LatentLayer", states: Tensor, y: Tensor, present: Tensor, x: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor]:
    """Missing features are hidden too: their means, and their covariances with (x, 1, themselves)."""
    tables = (head.table() for head in (layer.loading, layer.offset, layer.noise_variance))
    loading, offset, noise = (table[states % len(table)] for table in tables)
    cross = covariance @ loading.mT
    variance = ((cross * loading.mT).sum(1) + noise)[:, None]
    uncertainty = torch.cat([cross, torch.zeros_like(variance), variance], 1) * ~present[:, None]
    return torch.where(present, y, (loading @ x[..., None])[..., 0] + offset), uncertainty


def network_statistics(
    layer: "LatentLayer", timing: Timing, data: Observations, posterior: Posterior
) -> Statistics:
    valid, heads = timing.valid, layer._heads()
    features = timing.spread(timing.context)[valid].double()
    rows = {name: value[valid] for name, value in layer._frame_values(timing, torch.float64).items()}
    ages, lagged, x = posterior.ages[:, None], posterior.lagged_covariance, posterior.mean[..., 0]

    def readout(
        name: str, mean: str, variance: str, values: Tensor, used: Tensor, **rest: Tensor | None
    ) -> None:
        drive = regressors(heads.get(mean), features)
        sums.update(readout_moments(name, values, drive, used, (heads[variance], rows[variance]), **rest))

    sums: dict[str, Tensor] = {}
    values, gain = posterior.mean.clone(), None
    if layer.has_velocity:
        values[..., 0] -= (ages == 1) * rows["initial_velocity"]
    if layer.full:
        coefficients = layer._dynamics(rows)[0]
        identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device).expand(len(x), -1, -1)
        residual = torch.cat([identity[..., None], -coefficients], -1).flatten(2)
        values = residual @ values.flatten(1)[..., None]
        lagged = (residual @ lagged.flatten(3).flatten(1, 2) * residual).sum(-1)[..., None, None]
    elif not heads[layer._dynamics_name].tied:
        coefficients = layer._dynamics(rows)[0]
        residual = functional.pad(-coefficients, (1, 0), value=1)[..., None, :]
        values, lagged, gain = (
            (residual * values[..., None, :]).sum(-1),
            residual @ lagged @ residual.mT,
            leak(coefficients),
        )
    readout("dynamics", layer._level_name, "state_variance", values, ages > 0, gain=gain, covariance=lagged)
    spread = _variance(posterior)[..., None, None]
    if layer.has_initial:
        readout("initial", "initial_mean", "initial_variance", x[..., None], ages == 0, covariance=spread)

    y = data.y[valid].double()[..., None]
    if posterior.covariance is None or not layer.has_loading:
        values = y - x[..., None]
    elif layer.loading.tied:
        values = torch.cat([y, x[:, None].expand(-1, y.shape[1], -1)], -1)
        spread = functional.pad(posterior.covariance, (1, 0, 1, 0))[:, None]
    else:
        values = y - rows["loading"] @ x[..., None]
        spread = (rows["loading"] @ posterior.covariance * rows["loading"]).sum(-1)[..., None, None]
    readout("noise", "offset", "noise_variance", values, data.present[valid], covariance=spread)
    return _statistics(layer, posterior.log_likelihood, x.new_full((1,), len(x)), sums, data)
