"""Densities of states and EM for `ARHMM` (Shannon et al. 2013, III-A).

The layer describes itself by a `Predictor`, and a batch by a `Design`. With restarts it has a second one of
each, with no lags, for the first frames of segments.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ldmtorch._backend.checks import widest_dtype
from ldmtorch.nn._em.dynamics import Dynamics, fit_dynamics
from ldmtorch.nn._em.floors import feature_totals
from ldmtorch.nn._em.gaussian import LOG_2PI, band_log_prob, band_moments, fit_gaussian, total_log_prob
from ldmtorch.nn._em.least_squares import Term, residual_filter, terms_of
from ldmtorch.nn._em.moments import Moments, Sums
from ldmtorch.nn._em.readout import Readout, centred_drive, readout_moments, regressors
from ldmtorch.nn._em.state_sums import by_state, joint_moments
from ldmtorch.nn._em.variances import CorrelatedNoise, Noise
from ldmtorch.nn._layer.frames import Band
from ldmtorch.nn._layer.head import Head
from ldmtorch.nn._layer.statistics import Statistics


class Predictor(NamedTuple):
    """All that EM knows of the layer: `y = bias + coefficients * summaries + N(0, variance)`.

    With `lag_sums`, each summary's response to a constant, `bias` is the level at which the mean settles.
    """

    name: str
    coefficients: Head | None
    bias: Head
    variance: Head
    num_states: int | None
    full: bool
    lag_sums: list[float] | None = None

    @property
    def fits_lags(self) -> bool:
        return self.coefficients is not None and self.coefficients.source != "features"

    @property
    def obstacle(self) -> str | None:
        """Why there is no closed form, if there is none."""
        if not self.full or self.variance.tied:
            return None
        if self.num_states is None:
            name = self.variance.name
            return f"EM under a network with transition='full' needs tied=['{name}'], got it untied"
        if any(term.free and term.shared for term in self.terms()):
            return "EM with transition='full' can tie coefficients or bias only along with variance"
        return None

    def terms(self) -> list[Term]:
        (features,) = self.bias.shape
        heads = [self.coefficients, self.bias] if self.coefficients and self.fits_lags else [self.bias]
        return terms_of(heads, *((1, features) if self.full else (features, 1)), self.num_states or 1)

    def gain(self, coefficients: Tensor) -> Tensor | None:
        """The factor by which `bias` enters, if it has one."""
        return None if self.lag_sums is None else 1 - coefficients @ coefficients.new_tensor(self.lag_sums)


class Design(NamedTuple):
    """A batch as a regression."""

    y: Tensor  # [B, T, D]
    summaries: Tensor  # [B, T, D, J]
    used: Tensor  # [B, T, 1 or D]
    origin: Tensor  # [D, 1 + J]: of y and its summaries

    def by_channel(self) -> Tensor:
        """`[B T, 1 + J + 1, D]`: each value, its summaries and a 1, or zeros where it is not used."""
        values = torch.cat([self.y[:, :, None], self.summaries.mT, torch.ones_like(self.y)[:, :, None]], 2)
        return values.masked_fill_(~self.used[:, :, None], 0).flatten(0, 1)

    def joined(self) -> Tensor:
        """`[B T, D + D J + 1]`: the same for all the features together."""
        values = torch.cat([self.y, self.summaries.flatten(2), self.used.to(self.y.dtype)], -1)
        return values.masked_fill_(~self.used, 0).flatten(0, 1)

    @property
    def joined_origin(self) -> Tensor:
        return torch.cat([self.origin[:, 0], self.origin[:, 1:].flatten()])


def _whitened(residual: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Filters `[..., D, P]` whose outputs have unit covariance, and the log of the normaliser `[...]`."""
    factor = torch.linalg.cholesky(covariance)
    constant = -(factor.diagonal(0, -2, -1).log() + 0.5 * LOG_2PI).sum(-1)
    return torch.linalg.solve_triangular(factor, residual, upper=False), constant


def state_log_prob(predictor: Predictor, states: Tensor, design: Design, count: int) -> Tensor:
    """The log density `[B T, W]` of each frame under each of its `states`."""
    if not predictor.full:
        return band_log_prob(design.by_channel(), states, predictor.terms(), predictor.variance, count)
    values, residual = design.joined(), residual_filter(predictor.terms())[:, 0]
    residual, covariance = residual.expand(count, -1, -1), predictor.variance.table().expand(count, -1, -1)
    scores = residual.new_zeros(states.numel())
    for state, positions in by_state(states, (values[:, -1:] > 0).expand_as(states)):
        filters, constant = _whitened(residual[state], covariance[state])
        frames = values[positions // states.shape[1]].double()
        scores[positions] = constant - 0.5 * (frames @ filters.T).square().sum(1)
    return scores.reshape(states.shape)


def row_log_prob(coefficients: Tensor, bias: Tensor, variance: Tensor, design: Design, full: bool) -> Tensor:
    """The log density `[B, T, N]` of every frame under each row of parameters `[B, N, ...]`."""
    wide = widest_dtype(bias)
    values = (design.joined() if full else design.by_channel()).unflatten(0, design.y.shape[:2]).to(wide)
    coefficients, bias, variance = (
        coefficients.to(wide).flatten(3),
        bias.to(wide)[..., None],
        variance.to(wide),
    )
    if full:
        identity = torch.eye(bias.shape[2], dtype=wide, device=bias.device).expand_as(variance)
        filters, constant = _whitened(torch.cat([identity, -coefficients, -bias], -1), variance)
        squares = torch.einsum("btp,bndp->btnd", values, filters).square().sum(-1)
        return values[..., -1:] * constant[:, None] - 0.5 * squares
    # The density is linear in the products of pairs of values, so one matrix product scores every row.
    weights = torch.cat([torch.ones_like(bias), -coefficients], -1)
    values = values - functional.pad(design.origin, (0, 1)).T * values[:, :, -1:]
    level = (weights * design.origin).sum(-1, keepdim=True) - bias
    filters = torch.cat([weights, level], -1).mT * variance.rsqrt()[:, :, None]
    first, second = torch.triu_indices(values.shape[2], values.shape[2], device=values.device)
    pairs = filters[:, :, first] * filters[:, :, second] * torch.where(first == second, -0.5, -1.0)[:, None]
    constants = values[:, :, -1] @ (-0.5 * (LOG_2PI + variance.log())).mT
    return constants + (values[:, :, first] * values[:, :, second]).flatten(2) @ pairs.flatten(2).mT


def state_sums(predictor: Predictor, band: Band, design: Design, count: int) -> Sums:
    band, terms = band.within(design.used), predictor.terms()
    occupancy = band.occupancy(count)
    if predictor.full:
        values, origin = design.joined(), design.joined_origin
        values = values - functional.pad(origin, (0, 1)) if origin.any() else values
        sums = joint_moments(values, values, *band, count)[:, None]
        moments, seen = Moments(sums, origin[None, None], occupancy[:, None].clone()), occupancy > 0
        covariance = predictor.variance.table().expand(count, -1, -1)[seen]
        white, constant = _whitened(moments.scatter(residual_filter(terms))[seen, 0], covariance)
        squares = _whitened(white.mT, covariance)[0].diagonal(0, 1, 2).sum()
        log_likelihood = occupancy[seen] @ constant - 0.5 * squares
    else:
        moments = band_moments(design.by_channel(), design.origin, *band, count)
        log_likelihood = total_log_prob(moments, terms, predictor.variance)
    return Sums(log_likelihood, occupancy, *moments.named(predictor.name))


def network_sums(predictor: Predictor, features: Tensor, values: dict[str, Tensor], design: Design) -> Sums:
    """`features` and the parameters' `values` are `[B, T, ...]`."""
    if predictor.obstacle:
        raise ValueError(predictor.obstacle)
    frames = design.used.any(-1)
    used, origin = design.used[frames], design.origin
    y, summaries = design.y[frames].double(), design.summaries[frames].double()
    drive = regressors(predictor.bias, features[frames].double())
    innovation, gain, bias = y, None, values[predictor.bias.name][frames]
    if predictor.coefficients is not None:
        coefficients = values[predictor.coefficients.name][frames]
        products = (
            (coefficients * summaries[:, None]).flatten(2) if predictor.full else coefficients * summaries
        )
        innovation, gain = y - products.sum(-1), predictor.gain(coefficients)
    error, occupancy = innovation - (bias if gain is None else gain * bias), y.new_full((1,), len(y))
    if predictor.full:
        white, constant = _whitened(error.T, predictor.variance.table()[0])
        outputs = torch.cat([y, summaries.flatten(1)], 1) if predictor.fits_lags else innovation
        origin = design.joined_origin if predictor.fits_lags else feature_totals(innovation, used).origin
        drive, drive_origin = centred_drive(drive)
        joined, origin = torch.cat([outputs - origin, drive], 1), torch.cat([origin, drive_origin])
        moments = Moments((joined.T @ joined)[None, None], origin[None, None], occupancy[None].clone())
        return Sums(len(y) * constant - 0.5 * white.square().sum(), occupancy, *moments.named(predictor.name))
    variance = values[predictor.variance.name][frames]
    log_likelihood = -0.5 * (used * (error.square() / variance + variance.log() + LOG_2PI)).sum()
    if predictor.fits_lags:
        readout = Readout(torch.cat([y[..., None], summaries], -1), origin, drive, used)
    else:
        origin = feature_totals(innovation, used).origin if gain is None else origin[:, 0]
        readout = Readout(innovation[..., None], origin[:, None], drive, used, gain)
    return Sums(
        log_likelihood, occupancy, *readout_moments(predictor.name, readout, predictor.variance, variance)
    )


def maximize(
    predictor: Predictor, stats: Statistics, floor: Tensor, prior_frames: float, *, hold_lags: bool = False
) -> None:
    if predictor.obstacle:
        raise ValueError(predictor.obstacle)
    moments, terms = Moments.of(stats, predictor.name), predictor.terms()
    noise = (CorrelatedNoise if predictor.full else Noise)(predictor.variance, floor)
    if predictor.coefficients is not None and predictor.fits_lags and predictor.num_states is None:
        dynamics = Dynamics(predictor.coefficients, terms[1:], lag_sums=predictor.lag_sums)
        fit_dynamics(moments, dynamics, noise, prior_frames)
    else:
        fit_gaussian(moments, [terms[0].held(), *terms[1:]] if hold_lags else terms, noise, prior_frames)
