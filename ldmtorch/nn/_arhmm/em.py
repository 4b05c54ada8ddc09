"""Densities of states, EM and the repair of unstable filters for `ARHMM` (Shannon et al. 2013, III-A)."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ldmtorch.nn._em.dynamics import fit_dynamics
from ldmtorch.nn._em.gaussian import (
    LOG_2PI,
    band_log_prob,
    fit_gaussian,
    frame_totals,
    moment_totals,
    terms_of,
    total_log_prob,
)
from ldmtorch.nn._em.least_squares import (
    MIN_OCCUPANCY,
    Term,
    fit_covariance,
    global_floor,
    regress,
    residual_filter,
    residual_moments,
)
from ldmtorch.nn._em.readout import fit_noise, readout_moments, regressors
from ldmtorch.nn._layer.frames import Observations, state_occupancy
from ldmtorch.nn._layer.recursive import leak
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._layer.timing import Timing
from ldmtorch.ops._hidden.state_sums import by_state, channel_moments, joint_moments

if TYPE_CHECKING:
    from ldmtorch.nn._arhmm.layer import ARHMM


def design(layer: "ARHMM", data: Observations) -> Tensor:
    """Each frame, its summaries and a 1: `[B T, P, D]`, or `[B T, P]` for the full form."""
    y, present = data.y, data.present
    summaries = layer._summaries(y)
    if layer.full:
        if present.shape[-1] > 1:
            raise ValueError(f"mask must be [B, T] when transition='full', got {list(present.shape)}")
        values = torch.cat([y, summaries.flatten(2), present.to(y.dtype)], -1)
    else:
        present = present[:, :, None]
        values = torch.cat([y[:, :, None], summaries.mT, torch.ones_like(y)[:, :, None]], 2)
    return values.masked_fill_(~present, 0).flatten(0, 1)


def _terms(layer: "ARHMM") -> list[Term]:
    groups, outputs = (1, layer.out_features) if layer.full else (layer.out_features, 1)
    has_lags = layer.num_states is not None or (layer.coefficients.tied and not layer.full)
    heads = [layer.coefficients, layer.bias] if has_lags else [layer.bias]
    return terms_of(heads, groups, outputs, layer.num_states or 1)


def _whitened(residual: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Filters `[..., D, P]` whose outputs have unit covariance, and the log of the normaliser `[...]`."""
    factor = torch.linalg.cholesky(covariance)
    constant = -(factor.diagonal(0, -2, -1).log() + 0.5 * LOG_2PI).sum(-1)
    return torch.linalg.solve_triangular(factor, residual, upper=False), constant


def state_log_prob(layer: "ARHMM", states: Tensor, data: Observations, count: int) -> Tensor:
    values = design(layer, data)
    if not layer.full:
        return band_log_prob(values, states, _terms(layer), layer.variance, count)
    residual, covariance = residual_filter(_terms(layer))[:, 0], layer.variance.table()
    residual, covariance = residual.expand(count, -1, -1), covariance.expand(count, -1, -1)
    scores = residual.new_zeros(states.numel())
    for state, positions in by_state(states, (values[:, -1:] > 0).expand_as(states)):
        filters, constant = _whitened(residual[state], covariance[state])
        frames = values[positions // states.shape[1]].double()
        scores[positions] = constant - 0.5 * (frames @ filters.T).square().sum(1)
    return scores.reshape(states.shape)


def row_log_prob(layer: "ARHMM", rows: dict[str, Tensor], data: Observations) -> Tensor:
    """The log density `[B, T, N]` of every frame under each row of parameters `[B, N, ...]`."""
    values = design(layer, data).unflatten(0, data.y.shape[:2]).double()
    bias, variance = layer._intercept(rows).double()[..., None], rows["variance"].double()
    coefficients = rows["coefficients"].double().flatten(3)
    if layer.full:
        identity = torch.eye(layer.out_features, dtype=bias.dtype, device=bias.device).expand_as(variance)
        filters, constant = _whitened(torch.cat([identity, -coefficients, -bias], -1), variance)
        squares = torch.einsum("btp,bndp->btnd", values, filters).square().sum(-1)
        return values[..., -1:] * constant[:, None] - 0.5 * squares
    # The density is linear in the products of pairs of values, so one matrix product scores every row.
    filters = torch.cat([torch.ones_like(bias), -coefficients, -bias], -1).mT * variance.rsqrt()[:, :, None]
    first, second = torch.triu_indices(values.shape[2], values.shape[2], device=values.device)
    weights = filters[:, :, first] * filters[:, :, second] * torch.where(first == second, -0.5, -1.0)[:, None]
    constants = values[:, :, -1] @ (-0.5 * (LOG_2PI + variance.log())).mT
    return constants + (values[:, :, first] * values[:, :, second]).flatten(2) @ weights.flatten(2).mT


def state_statistics(
    layer: "ARHMM", states: Tensor, weights: Tensor, data: Observations, count: int
) -> Statistics:
    values, occupancy = design(layer, data), state_occupancy(states, weights, count)
    if layer.full:
        moments = joint_moments(values, values, states, weights, count)[:, None]
        seen, D = occupancy > 0, layer.out_features
        scatter = residual_moments(moments, _terms(layer))[seen, 0]
        covariance = layer.variance.table().expand(count, D, D)[seen]
        squares = torch.linalg.solve(covariance, scatter).diagonal(0, 1, 2).sum()
        log_likelihood = -0.5 * (squares + occupancy[seen] @ (D * LOG_2PI + covariance.logdet()))
        total = moments.sum((0, 1))
        totals = torch.stack([total[-1, -1].expand(D), total[-1, :D], total.diagonal()[:D]])
        counts = occupancy[:, None].clone()
    else:
        moments = channel_moments(values, states, weights, count)
        log_likelihood = total_log_prob(moments, _terms(layer), layer.variance)
        totals, counts = moment_totals(moments), moments[..., -1, -1].clone()
    sums = {"output": moments, "output_counts": counts, "totals": totals}
    return Statistics(log_likelihood, occupancy, sums, layer._layout)


def network_statistics(layer: "ARHMM", timing: Timing, data: Observations) -> Statistics:
    if layer.full and not layer.variance.tied:
        raise ValueError("EM under a network with transition='full' needs tied=['variance'], got it untied")
    frames = data.present.any(-1).flatten()
    values, used = design(layer, data)[frames].double(), data.present.flatten(0, 1)[frames]
    rows = layer._frame_values(timing, torch.float64)
    rows = {name: value.flatten(0, 1)[frames] for name, value in rows.items()}
    drive = regressors(layer.bias, timing.spread(timing.context).flatten(0, 1)[frames].double())
    coefficients, D = rows["coefficients"], layer.out_features
    if layer.full:
        y, summaries = values[:, :D], values[:, None, D:-1]
    else:
        y, summaries = values[:, 0], values[:, 1:-1].mT
    innovation = y - (coefficients.flatten(2) * summaries).sum(-1)
    error = innovation - layer._intercept(rows)
    if layer.full:
        white, constant = _whitened(error.T, layer.variance.table()[0])
        log_likelihood = len(y) * constant - 0.5 * white.square().sum()
        joined = torch.cat([innovation, drive], 1)
        sums = {"output": (joined.T @ joined)[None, None], "output_counts": y.new_full((1, 1), len(y))}
    else:
        variance = rows["variance"]
        log_likelihood = -0.5 * (used * (error.square() / variance + variance.log() + LOG_2PI)).sum()
        outputs, gain = innovation[..., None], leak(layer._taps(coefficients)) if layer._settles else None
        if layer.coefficients.tied:
            outputs, gain = values[:, :-1].mT, None
        sums = readout_moments("output", outputs, drive, used, (layer.variance, variance), gain=gain)
    sums["totals"] = frame_totals(y, used)
    return Statistics(log_likelihood, y.new_full((1,), len(y)), sums, layer._layout)


def maximize(layer: "ARHMM", stats: Statistics, *, hold_coefficients: bool = False) -> None:
    sums, terms = stats.moments, _terms(layer)
    floor = global_floor(sums["totals"], layer.variance_floor)
    moments, counts = sums["output"], sums["output_counts"]
    if hold_coefficients:
        terms[0] = terms[0].held()
    if layer.full:
        if any(term.free and term.shared for term in terms) and not layer.variance.tied:
            raise ValueError(
                "EM with transition='full' can tie coefficients or bias only along with variance"
            )
        regress(moments, terms, moments.new_ones(1, 1, layer.out_features))
        for term in terms:
            term.store(counts > MIN_OCCUPANCY)
        fit_covariance(layer.variance, residual_moments(moments, terms)[:, 0], counts[:, 0], floor)
    elif layer._settles and layer.coefficients.tied:
        lag_sums = [1.0] * layer.order if layer._windows is None else [sum(row) for row in layer._windows]
        precision = torch.ones_like(counts)[..., None]
        squares = fit_dynamics(moments, layer.coefficients, terms[1:], [], precision, counts > 0, lag_sums)
        fit_noise(layer.variance, squares, sums, "output", floor)
    else:
        fit_gaussian(sums, "output", terms, layer.variance, floor)
