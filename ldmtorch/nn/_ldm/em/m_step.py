"""The M-step of the LDM layers, from the moments of `e_step`."""

import torch
from torch import Tensor

from ldmtorch.nn._em.dynamics import Dynamics, fit_dynamics
from ldmtorch.nn._em.floors import feature_floor, spread_floor, trend_factor
from ldmtorch.nn._em.gaussian import fit_gaussian
from ldmtorch.nn._em.least_squares import Term, terms_of
from ldmtorch.nn._em.moments import Moments, origin_of
from ldmtorch.nn._em.variances import Noise
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._ldm.em.model import LatentModel

_FAR = 5  # standard deviations of a hidden channel, over all states


def maximize(model: LatentModel, stats: Statistics, prior_frames: float) -> None:
    floor = feature_floor(model.variance_floor, stats)
    hidden_floor = _hidden_floor(model, stats) if model.has_loading else floor
    _fit_recursion(model, stats, Noise(model.heads["state_variance"], hidden_floor), prior_frames)
    if model.has_initial:
        terms = terms_of([model.heads["initial_mean"]], model.channels, 1, model.num_states or 1)
        noise = Noise(model.heads["initial_variance"], hidden_floor)
        fit_gaussian(Moments.of(stats, "initial"), terms, noise, prior_frames)
    fit_gaussian(*_observation(model, stats), Noise(model.heads["noise_variance"], floor), prior_frames)


def far_targets(model: LatentModel, stats: Statistics) -> Tensor:
    """Bool `[S, n]`: where a state's target lies far from the hidden values of its frames.

    A few frames of a curve fit a steady acceleration, which is a pole near 1 and a target near infinity. In a
    longer segment that mean runs away.
    """
    moments = Moments.of(stats, "dynamics", -1 - model.has_velocity)
    counts, sums, squares = moments.counts, moments.sums[..., 0, moments.constant], moments.sums[..., 0, 0]
    total = counts.sum(0)
    variance = squares.sum(0) / total - (sums.sum(0) / total).square()
    distance = model.level.table() - (sums / counts + moments.origin[..., 0])
    return moments.seen & (distance.square() > _FAR**2 * variance)


def _hidden_floor(model: LatentModel, stats: Statistics) -> Tensor:
    """A loading leaves the scale of the hidden channels open, so their floor follows their own spread."""
    sums = stats.moments["latent"].sum(0)
    totals = torch.stack([sums[-1, -1].expand(model.channels), sums[-1, :-1], sums.diagonal()[:-1]])
    origin = origin_of(stats, "latent", (model.channels,))
    return trend_factor(stats).min() * spread_floor(model.variance_floor, totals, origin)


def _fit_recursion(model: LatentModel, stats: Statistics, noise: Noise, prior_frames: float) -> None:
    has_states, states = model.num_states is not None, model.num_states or 1
    shape = (1, model.channels) if model.full and has_states else (model.channels, 1)
    extra = (
        terms_of([model.heads["initial_velocity"]], *shape, states)
        if has_states and model.has_velocity
        else []
    )
    moments, level = (
        Moments.of(stats, "dynamics", -1 - len(extra)),
        terms_of(model.level_heads, *shape, states),
    )
    if model.dynamics.source == "features":
        fit_gaussian(moments, level, noise, prior_frames)
    else:
        dynamics = Dynamics(model.dynamics, level, extra, [1.0] * model.order if model.settles else None)
        fit_dynamics(moments, dynamics, noise, prior_frames)


def _observation(model: LatentModel, stats: Statistics) -> tuple[Moments, list[Term]]:
    """The regression of `y` on the hidden state."""
    features = model.features
    if not model.has_loading:
        nothing = Term(stats.occupancy.new_zeros(1, features, 1, 0))
        if model.num_states is None:
            return Moments.of(stats, "noise"), [nothing]
        sums, counts = stats.moments["noise"][..., None, None], stats.moments["noise_counts"]
        return Moments(sums, nothing.value[:, :, 0], counts), [nothing]
    loading, offset = model.heads["loading"], model.heads["offset"]
    if model.num_states is None:
        return Moments.of(stats, "noise"), terms_of(
            [loading, offset] if loading.tied else [offset], features, 1, 1
        )
    # The noise is diagonal, so products of different features are never read.
    latent, observed = stats.moments["latent"], stats.moments["observed"]
    cross, squares = observed[:, :-1], observed[:, -1]
    rows = [torch.cat([squares.diag_embed(), cross.mT], 2), torch.cat([cross, latent], 2)]
    origins = [origin_of(stats, "observed", (features,)), origin_of(stats, "latent", (model.channels,))]
    moments = Moments(torch.cat(rows, 1)[:, None], torch.cat(origins)[None, None], latent[:, -1, -1:])
    return moments, terms_of([loading, offset], 1, features, model.num_states)
