"""EM for the standard HMM, which treats the static and dynamic features of `TrajectoryHMM` as independent."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch.nn._em.gaussian import (
    LOG_2PI,
    band_log_prob,
    fit_gaussian,
    frame_totals,
    moment_totals,
    total_log_prob,
)
from ldmtorch.nn._em.least_squares import (
    MIN_OCCUPANCY,
    Term,
    fit_variance,
    global_floor,
    regress,
    squared_residuals,
)
from ldmtorch.nn._em.readout import readout_moments, regressors
from ldmtorch.nn._layer.frames import Observations, state_occupancy
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._layer.timing import Timing
from ldmtorch.ops._hidden.state_sums import channel_moments, joint_moments

if TYPE_CHECKING:
    from ldmtorch.nn._trajectory.layer import TrajectoryHMM

_SWEEPS = 5  # over the rows of the transform, in each M-step


def _windowed(layer: "TrajectoryHMM", data: Observations) -> tuple[Tensor, Tensor]:
    """The features `[B T, W, D]`, and bool `[B T, W, 1 or D]`: where a window has all that it needs."""
    if layer.full and data.present.shape[-1] > 1:
        raise ValueError(f"mask must be [B, T] when covariance='full', got {list(data.present.shape)}")
    features, inside = ops.apply_windows(data.y, layer.windows, data.lengths)
    reach = [[float(weight != 0) for weight in window] for window in layer.windows or ops.DEFAULT_WINDOWS]
    missing, _ = ops.apply_windows((~data.present).to(data.y.dtype), reach, data.lengths)
    usable = inside[..., None] & data.present[:, :, None] & (missing == 0)
    return features.masked_fill_(~usable, 0).flatten(0, 1), usable.flatten(0, 1)


def _design(features: Tensor, usable: Tensor) -> Tensor:
    return torch.stack([features, usable.to(features.dtype).expand_as(features)], 1).flatten(2)


def _terms(layer: "TrajectoryHMM") -> list[Term]:
    """The means, in the space where the features are independent."""
    terms = Term.of(layer.means, layer.means.shape[0] * layer.out_features, 1, layer.num_states or 1)
    if layer.full:
        means = layer.means.table() @ layer.transform.table()[0].T
        terms[0].value = means.reshape(terms[0].value.shape)
    return terms


def state_log_prob(layer: "TrajectoryHMM", states: Tensor, data: Observations, count: int) -> Tensor:
    features, usable = _windowed(layer, data)
    if not layer.full:
        return band_log_prob(_design(features, usable), states, _terms(layer), layer.variances, count)
    transform = layer.transform.table()[0]
    values = _design(features.double() @ transform.T, usable)
    return (
        band_log_prob(values, states, _terms(layer), layer.variances, count)
        + usable.sum(1) * transform.slogdet()[1]
    )


def state_statistics(
    layer: "TrajectoryHMM", states: Tensor, weights: Tensor, data: Observations, count: int
) -> Statistics:
    features, usable = _windowed(layer, data)
    if layer.full:
        windows = torch.cat([features, usable.to(features.dtype)], -1).unbind(1)
        joint = torch.stack([joint_moments(values, values, states, weights, count) for values in windows], 1)
        transform = layer.transform.table()[0]
        log_likelihood = total_log_prob(_transformed(joint, transform), _terms(layer), layer.variances)
        log_likelihood += joint[..., -1, -1].sum() * transform.slogdet()[1]
        sums = {"joint": joint}
    else:
        moments = channel_moments(_design(features, usable), states, weights, count)
        log_likelihood = total_log_prob(moments, _terms(layer), layer.variances)
        sums = {
            "output": moments,
            "output_counts": moments[..., 1, 1].clone(),
            "totals": moment_totals(moments),
        }
    return Statistics(log_likelihood, state_occupancy(states, weights, count), sums, layer._layout)


def network_statistics(layer: "TrajectoryHMM", timing: Timing, data: Observations) -> Statistics:
    if layer.full:
        raise ValueError("EM under a network needs covariance='diagonal', got 'full': train it by gradient")
    frames = data.present.any(-1).flatten()
    features, usable = _windowed(layer, data)
    y, used = features[frames].flatten(1).double(), usable.expand_as(features)[frames].flatten(1)
    rows = layer._frame_values(timing, torch.float64)
    means, variances = (rows[name].flatten(0, 1)[frames].flatten(1) for name in ("means", "variances"))
    drive = regressors(layer.means, timing.spread(timing.context).flatten(0, 1)[frames].double())
    sums = readout_moments("output", y[..., None], drive, used, (layer.variances, variances))
    sums["totals"] = frame_totals(y, used)
    log_likelihood = -0.5 * (used * ((y - means).square() / variances + variances.log() + LOG_2PI)).sum()
    return Statistics(log_likelihood, y.new_full((1,), len(y)), sums, layer._layout)


def maximize(layer: "TrajectoryHMM", stats: Statistics) -> None:
    if layer.full:
        _maximize_full(layer, stats.moments["joint"])
    else:
        floor = global_floor(stats.moments["totals"], layer.variance_floor)
        fit_gaussian(stats.moments, "output", _terms(layer), layer.variances, floor)


def _transformed(joint: Tensor, transform: Tensor) -> Tensor:
    """Moments `[S, W D, 2, 2]` of each transformed feature, from `[S, W, D + 1, D + 1]` of the features."""
    square = (joint[..., :-1, :-1] @ transform.T * transform.T).sum(-2)
    total = joint[..., -1, :-1] @ transform.T
    count = joint[..., -1, -1:].expand_as(total)
    return torch.stack([square, total, total, count], -1).reshape(len(joint), -1, 2, 2)


def _maximize_full(layer: "TrajectoryHMM", joint: Tensor) -> None:
    """The means, the variances and then the transform, each given the others."""
    transform, counts = layer.transform.table()[0].clone(), joint[..., -1, -1]
    total = joint.sum(0)
    totals = torch.stack(
        [total[:, -1, -1:].expand(-1, layer.out_features), total[:, -1, :-1], total.diagonal(0, 1, 2)[:, :-1]]
    )
    floor = global_floor(totals, layer.variance_floor)
    moments, terms = _transformed(joint, transform), _terms(layer)
    regress(moments, terms, layer.variances.table().flatten(1)[..., None].reciprocal())
    seen = counts > MIN_OCCUPANCY
    layer.means.update(terms[0].value.reshape(-1, *layer.means.shape) @ transform.inverse().T, seen)
    squares = squared_residuals(moments, terms)[..., 0]
    fit_variance(layer.variances, squares, moments[..., 1, 1], (floor @ transform.square().T).flatten())
    if layer.transform.frozen:
        return

    means, variances = (
        head.table().expand(len(joint), -1, -1).clone() for head in (layer.means, layer.variances)
    )
    shift = means[..., :, None] * (joint[..., -1, :-1] - 0.5 * counts[..., None] * means)[..., None, :]
    forms = torch.einsum("swi,swpq->ipq", variances.reciprocal(), joint[..., :-1, :-1] - shift - shift.mT)
    for row in [*range(len(forms))] * _SWEEPS:
        _fit_row(transform, row, forms[row], variances[..., row], counts, floor, not layer.variances.frozen)
    layer.transform.update(transform[None], seen.any(1))
    if layer.variances.tied:
        variances = variances.amax(0, keepdim=True)
    layer.variances.update(variances, seen)


def _fit_row(
    transform: Tensor, row: int, form: Tensor, variances: Tensor, counts: Tensor, floor: Tensor, lift: bool
) -> None:
    """Maximise `frames * log|det transform| - row' form row / 2` over one row, in place.

    The new row moves the floor of its variances `[S, W]`, so it is taken only if it pays for lifting them.
    """
    frames, cofactor = counts.sum(), transform.inverse()[:, row]
    ridge = 1e-6 * (counts / variances).sum(0) @ floor
    direction = torch.linalg.solve(form + ridge.diag(), cofactor)
    new, old = direction * (frames / (cofactor @ direction)).sqrt(), transform[row]
    lifted = torch.maximum(variances, floor @ new.square()) if lift else variances
    cost = new @ form @ new - old @ form @ old + (counts * (lifted / variances).log()).sum()
    if frames * (cofactor @ new).abs().log() > cost / 2:
        transform[row] = new
        variances.copy_(lifted)
