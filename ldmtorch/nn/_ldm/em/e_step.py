"""The E-step of the LDM layers (Singh 2017, 2.4).

With states, the moments are
- `dynamics`, of (x[t], lags, [place in the segment], 1, [second frame]) per channel, or of all channels for a
  full transition;
- `initial`, of (x[t], 1) per channel on the frames that start afresh;
- `noise`, the squared error of each feature; or with a loading `latent`, of (x[t], 1), and `observed`, of
  y[t] times (x[t], 1, y[t]).
Under a network each of `dynamics`, `initial` and `noise` is a regression of `readout`, and with a loading
`latent` has the pooled moments of (x[t], 1).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ldmtorch.nn._em.floors import feature_totals
from ldmtorch.nn._em.moments import Sums
from ldmtorch.nn._em.readout import Readout, readout_moments, regressors
from ldmtorch.nn._em.state_sums import channel_moments, joint_moments
from ldmtorch.nn._filters import leak
from ldmtorch.nn._ldm.em.model import LatentModel
from ldmtorch.nn._ldm.em.posterior import Posterior


class Batch(NamedTuple):
    """The `N` frames outside the padding."""

    context: Tensor  # [N] or [N, F]
    y: Tensor  # [N, D], float64
    present: Tensor  # [N, 1 or D]
    origin: Tensor  # [D], of y
    position: Tensor | None  # [N]: in the segment, with a ramp


def _hidden_origin(model: LatentModel, batch: Batch, x: Tensor) -> Tensor:
    """`[n]`: the point about which to sum `x` `[N, n]`."""
    if not model.has_loading:
        return batch.origin
    return x.mean(0) if batch.origin.any() else feature_totals(x, x.new_ones(len(x), 1)).origin


def _total(values: Tensor, states: Tensor, count: int) -> Tensor:
    """Sums by state. Frames whose state is `count` are left out."""
    return values.new_zeros(count + 1, *values.shape[1:]).index_add_(0, states, values)[:count]


def state_sums(model: LatentModel, batch: Batch, posterior: Posterior, count: int) -> Sums:
    states, x = batch.context, posterior.mean[..., 0]
    origin, ones = _hidden_origin(model, batch, x), x.new_ones(len(x), 1)
    sums, origins = {}, {}
    sums["dynamics"], origins["dynamics"] = _state_dynamics(model, batch, posterior, origin, count)
    if model.has_initial:
        first = posterior.ages == 0
        values = torch.stack([x[first] - origin, torch.ones_like(x[first])], 1)
        sums["initial"] = channel_moments(values, states[first, None], ones[first], count)
        sums["initial"][..., 0, 0] += _total(posterior.variance[first], states[first], count)
        origins["initial"] = origin[:, None]
    if posterior.covariance is None or not model.has_loading:
        sums["noise"] = _total(batch.present * ((batch.y - x).square() + posterior.variance), states, count)
        sums["noise_counts"] = (
            _total(batch.present.double(), states, count).expand(-1, model.channels).clone()
        )
    else:
        sums["latent"], sums["observed"] = _state_loading(
            model, batch, x, posterior.covariance, origin, count
        )
        origins["latent"], origins["observed"] = origin, batch.origin
    return Sums(posterior.log_likelihood, _total(ones[:, 0], states, count), sums, origins)


def _state_dynamics(
    model: LatentModel, batch: Batch, posterior: Posterior, origin: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The moments `dynamics` and their origin."""
    ages, n, size = posterior.ages, model.channels, model.order + 1
    mean = posterior.mean - origin[:, None] if origin.any() else posterior.mean
    places = [] if batch.position is None else [batch.position]
    drive = torch.stack([*places, mean.new_ones(len(mean)), *[ages == 1] * model.has_velocity], 1)
    column, running = batch.context[:, None], (ages > 0).double()[:, None]
    spread = _total(posterior.lagged_covariance, torch.where(ages > 0, batch.context, count), count)
    origin = origin[:, None].expand(n, size)
    if model.full:
        lagged = torch.arange(size * n, device=mean.device).reshape(n, size)
        order = torch.cat([lagged[:, 0], lagged[:, 1:].flatten()])
        values, origin = torch.cat([mean.flatten(1)[:, order], drive], 1), origin.flatten()[None, order]
        sums = joint_moments(values, values, column, running, count)[:, None]
        spread = spread.reshape(count, 1, len(order), -1)[:, :, order][..., order]
    else:
        sums = channel_moments(
            torch.cat([mean.mT, drive[..., None].expand(-1, -1, n)], 1), column, running, count
        )
    sums[..., : spread.shape[-1], : spread.shape[-1]] += spread
    return sums, functional.pad(origin, (0, len(places)))


def _state_loading(
    model: LatentModel, batch: Batch, x: Tensor, covariance: Tensor, origin: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The moments `latent` and `observed`."""
    states, y, ones = batch.context, batch.y - batch.origin, x.new_ones(len(x), 1)
    excess = y.new_zeros(count, model.channels + 2, y.shape[1])
    if len(gaps := (~batch.present.all(1)).nonzero()[:, 0]):
        # Missing features are hidden too: they have means, and covariances with (x, 1, themselves).
        tables = (model.heads[name].table() for name in ("loading", "offset", "noise_variance"))
        loading, offset, noise = (table[states[gaps] % len(table)] for table in tables)
        cross, present = covariance[gaps] @ loading.mT, batch.present[gaps]
        variance = ((cross * loading.mT).sum(1) + noise)[:, None]
        uncertainty = torch.cat([cross, torch.zeros_like(variance), variance], 1) * ~present[:, None]
        y[gaps] = torch.where(
            present, y[gaps], (loading @ x[gaps, :, None])[..., 0] + (offset - batch.origin)
        )
        excess = _total(uncertainty, states[gaps], count)
    values = torch.cat([x - origin, ones], 1)
    latent = joint_moments(values, values, states[:, None], ones, count)
    latent[:, :-1, :-1] += _total(covariance, states, count)
    cross, squares = joint_moments(values, y, states[:, None], ones, count), _total(y.square(), states, count)
    return latent, torch.cat([cross, squares[:, None]], 1) + excess


def network_sums(
    model: LatentModel, batch: Batch, posterior: Posterior, values: dict[str, Tensor], taps: Tensor
) -> Sums:
    """The parameters' `values` and the recursion's `taps` are `[N, ...]`."""
    x, features = posterior.mean[..., 0], batch.context.double()
    origin = _hidden_origin(model, batch, x)
    readouts = {
        ("dynamics", "state_variance"): _network_dynamics(model, batch, posterior, values, taps, origin),
        ("noise", "noise_variance"): _network_noise(model, batch, posterior, values, origin),
    }
    if model.has_initial:
        drive, first = regressors(model.heads["initial_mean"], features), (posterior.ages == 0)[:, None]
        readouts["initial", "initial_variance"] = Readout(
            x[..., None], origin[:, None], drive, first, covariance=posterior.variance[..., None, None]
        )
    sums: dict[str, Tensor] = {}
    origins: dict[str, Tensor] = {}
    for (name, variance), readout in readouts.items():
        found = readout_moments(name, readout, model.heads[variance], values[variance])
        sums, origins = sums | found[0], origins | found[1]
    if posterior.covariance is not None and model.has_loading:
        centred = functional.pad(x - origin, (0, 1), value=1)
        sums["latent"] = (centred.T @ centred + functional.pad(posterior.covariance.sum(0), (0, 1, 0, 1)))[
            None
        ]
        origins["latent"] = origin
    return Sums(posterior.log_likelihood, x.new_full((1,), len(x)), sums, origins)


def _network_dynamics(
    model: LatentModel,
    batch: Batch,
    posterior: Posterior,
    values: dict[str, Tensor],
    taps: Tensor,
    origin: Tensor,
) -> Readout:
    """The lags are regressors if their weights are tied. Otherwise they are subtracted from the output."""
    features, ages, n = batch.context.double(), posterior.ages[:, None], model.channels
    drive, used = regressors(model.level, features), ages > 0
    if batch.position is not None:
        drive = torch.cat([batch.position[:, None] * regressors(model.heads["slope"], features), drive], 1)
    mean, lagged = posterior.mean.clone(), posterior.lagged_covariance
    origins = origin[:, None].expand(-1, model.order + 1)
    if model.has_velocity:
        mean[..., 0] -= (ages == 1) * values["initial_velocity"]
    if model.full:
        mean, lagged = mean.flatten(1), lagged.flatten(3).flatten(1, 2)
        if model.dynamics.tied:
            places = torch.arange(mean.shape[1], device=mean.device).view(n, -1)
            index = torch.cat([places[:, :1], places[:, 1:].flatten().expand(n, -1)], 1)
            covariance = lagged[:, index[:, :, None], index[:, None, :]]
            return Readout(mean[:, index], origins.flatten()[index], drive, used, covariance=covariance)
        identity = torch.eye(n, dtype=mean.dtype, device=mean.device).expand(len(mean), -1, -1)
        residual = torch.cat([identity[..., None], -taps], -1).flatten(2)
        outputs, variance = residual @ mean[..., None], (residual @ lagged * residual).sum(-1)
        origins = feature_totals(outputs[..., 0], used).origin[:, None]
        return Readout(outputs, origins, drive, used, covariance=variance[..., None, None])
    if model.dynamics.tied:
        return Readout(mean, origins, drive, used, covariance=lagged)
    residual = functional.pad(-taps, (1, 0), value=1)[..., None, :]
    outputs = (residual * mean[..., None, :]).sum(-1)
    return Readout(outputs, origins[:, :1], drive, used, leak(taps), residual @ lagged @ residual.mT)


def _network_noise(
    model: LatentModel, batch: Batch, posterior: Posterior, values: dict[str, Tensor], origin: Tensor
) -> Readout:
    x, y = posterior.mean[..., 0], batch.y[..., None]
    drive = regressors(model.heads.get("offset"), batch.context.double())
    if posterior.covariance is None or not model.has_loading:
        outputs, spread = y - x[..., None], posterior.variance[..., None, None]
        return Readout(outputs, batch.origin[:, None], drive, batch.present, covariance=spread)
    if model.heads["loading"].tied:
        outputs = torch.cat([y, x[:, None].expand(-1, model.features, -1)], -1)
        origins = torch.cat([batch.origin[:, None], origin.expand(model.features, -1)], 1)
        spread = functional.pad(posterior.covariance, (1, 0, 1, 0))[:, None]
    else:
        outputs = y - values["loading"] @ x[..., None]
        origins = feature_totals(outputs[..., 0], batch.present).origin[:, None]
        spread = (values["loading"] @ posterior.covariance * values["loading"]).sum(-1)[..., None, None]
    return Readout(outputs, origins, drive, batch.present, covariance=spread)
