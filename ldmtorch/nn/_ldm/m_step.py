"""The M-step of the LDM layers, from the moments of `e_step`."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ldmtorch.nn._em.dynamics import fit_dynamics
from ldmtorch.nn._em.gaussian import fit_gaussian, terms_of
from ldmtorch.nn._em.least_squares import MIN_VARIANCE, global_floor
from ldmtorch.nn._em.readout import fit_noise

if TYPE_CHECKING:
    from ldmtorch.nn._ldm.latent import LatentLayer


def maximize(layer: "LatentLayer", moments: dict[str, Tensor]) -> None:
    sums, n, states = dict(moments), layer.latent_features, layer.num_states or 1
    floor = global_floor(sums["totals"], layer.variance_floor)
    # A loading leaves the scale of the hidden channels open. They start with unit variance.
    hidden_floor = (
        floor.new_full((n,), max(layer.variance_floor, MIN_VARIANCE)) if layer.has_loading else floor
    )
    _fit_recursion(layer, sums, hidden_floor)
    if layer.has_initial:
        sums.setdefault("initial_counts", sums["initial"][..., -1, -1])
        fit_gaussian(
            sums,
            "initial",
            terms_of([layer.initial_mean], n, 1, states),
            layer.initial_variance,
            hidden_floor,
        )
    _fit_observation(layer, sums, floor)


def _fit_recursion(layer: "LatentLayer", sums: dict[str, Tensor], floor: Tensor) -> None:
    n, states, moments = layer.latent_features, layer.num_states, sums["dynamics"]
    head, level_head = (layer._heads()[name] for name in (layer._dynamics_name, layer._level_name))
    if states is None and (layer.full or not head.tied):
        fit_gaussian(sums, "dynamics", terms_of([level_head], n, 1, 1), layer.state_variance, floor)
        return
    shape = (1, n) if layer.full else (n, 1)
    level, extra = terms_of([level_head], *shape, states or 1), []
    if states is not None:
        extra = terms_of([layer.initial_velocity] if layer.has_velocity else [], *shape, states)
        constant = -1 - len(extra)
        sums["dynamics_counts"] = moments[..., constant, constant]
    precision = layer.state_variance.table().reciprocal().reshape(-1, *shape)
    lag_sums = [1.0] * layer.order if layer._settles else None
    squares = fit_dynamics(moments, head, level, extra, precision, sums["dynamics_counts"] > 0, lag_sums)
    fit_noise(layer.state_variance, squares, sums, "dynamics", floor)


def _fit_observation(layer: "LatentLayer", sums: dict[str, Tensor], floor: Tensor) -> None:
    D = layer.out_features
    if not layer.has_loading:
        fit_noise(layer.noise_variance, sums["noise"], sums, "noise", floor)
        return
    if layer.num_states is None:
        terms = terms_of([layer.loading, layer.offset] if layer.loading.tied else [layer.offset], D, 1, 1)
    else:
        # The noise is diagonal, so products of different features are never read.
        latent, cross, squares = sums["latent"], sums["observed"][:, :-1], sums["observed"][:, -1]
        rows = [torch.cat([squares.diag_embed(), cross.mT], 2), torch.cat([cross, latent], 2)]
        sums["noise"], sums["noise_counts"] = torch.cat(rows, 1)[:, None], latent[:, -1, -1:]
        terms = terms_of([layer.loading, layer.offset], 1, D, layer.num_states)
    fit_gaussian(sums, "noise", terms, layer.noise_variance, floor)
