"""EM for the standard HMM, which treats the static and dynamic features of `TrajectoryHMM` as independent."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ldmtorch import ops
from ldmtorch.nn._em.floors import feature_floor, feature_totals, spread_floor
from ldmtorch.nn._em.gaussian import LOG_2PI, band_log_prob, band_moments, fit_gaussian, total_log_prob
from ldmtorch.nn._em.least_squares import Term, regress, residual_filter
from ldmtorch.nn._em.moments import MIN_OCCUPANCY, Moments, Sums, origin_of
from ldmtorch.nn._em.readout import Readout, readout_moments, regressors
from ldmtorch.nn._em.state_sums import joint_moments
from ldmtorch.nn._em.variances import Noise
from ldmtorch.nn._layer.frames import Band, Observations, hard_band
from ldmtorch.nn._layer.head import Head
from ldmtorch.nn._layer.headed import HeadedLayer
from ldmtorch.nn._layer.observed import FrameEstimator
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._layer.timing import Timing

_SWEEPS = 5  # over the rows of the transform, in each M-step


class StandardHMM(NamedTuple):
    """All that EM knows of the layer. `means` and `variances` are `[W, D]`."""

    means: Head
    variances: Head
    transform: Head | None
    windows: Sequence[Sequence[float]]
    num_states: int | None
    variance_floor: float
    layout: str

    def terms(self) -> list[Term]:
        """The means, in the space where the features are independent."""
        terms = Term.of(self.means, self.means.shape[0] * self.means.shape[1], 1, self.num_states or 1)
        if self.transform is not None:
            terms[0].value = (self.means.table() @ self.transform.table()[0].T).reshape(terms[0].value.shape)
        return terms


class StandardEstimator(FrameEstimator):
    """The estimator of a `TrajectoryHMM`."""

    def __init__(self, layer: HeadedLayer) -> None:
        super().__init__(layer)
        heads = self.heads["means"], self.heads["variances"], self.heads.get("transform")
        self.model = StandardHMM(
            *heads, layer.delta_windows or (), layer.num_states, layer.variance_floor, layer._layout
        )

    def statistics(self, timing: Timing, data: Observations) -> Statistics:
        context = timing.spread(timing.context)
        if self.model.num_states is not None:
            return self.band_statistics(hard_band(context, data), data)
        return _network_statistics(self.model, context, self.layer._frame_values(timing, torch.float64), data)

    def band_statistics(self, band: Band, data: Observations) -> Statistics:
        return _state_statistics(self.model, band, data, self.layer._require_states("e_step"))

    def state_log_prob(self, states: Tensor, data: Observations) -> Tensor:
        return _state_log_prob(self.model, states, data, self.layer._require_states("state_log_prob"))

    def maximize(self, stats: Statistics, prior_frames: float) -> None:
        model = self.model
        if model.transform is not None:
            _maximize_full(model, model.transform, stats, prior_frames)
        else:
            noise = Noise(model.variances, feature_floor(model.variance_floor, stats))
            fit_gaussian(Moments.of(stats, "output"), model.terms(), noise, prior_frames)

    def solved(self) -> list[Tensor]:
        has_no_closed_form = self.model.transform is not None and self.model.num_states is None
        return [] if has_no_closed_form else self._solved_heads(["means"], ["variances"])


def _windowed(model: StandardHMM, data: Observations) -> tuple[Tensor, Tensor]:
    """The features `[B T, W, D]`, and bool `[B T, W, 1 or D]`: where a window has all that it needs."""
    if model.transform is not None and data.present.shape[-1] > 1:
        raise ValueError(f"mask must be [B, T] when covariance='full', got {list(data.present.shape)}")
    features, inside = ops.apply_windows(data.y, model.windows, data.lengths)
    reach = [[float(weight != 0) for weight in window] for window in model.windows]
    missing, _ = ops.apply_windows((~data.present).to(data.y.dtype), reach, data.lengths)
    usable = inside[..., None] & data.present[:, :, None] & (missing == 0)
    return features.masked_fill_(~usable, 0).flatten(0, 1), usable.flatten(0, 1)


def _design(features: Tensor, usable: Tensor) -> Tensor:
    return torch.stack([features, usable.to(features.dtype).expand_as(features)], 1).flatten(2)


def _origin(model: StandardHMM, data: Observations) -> Tensor:
    """`[W, D]`: what the windows make of the origin of `y`."""
    origin = feature_totals(data.y.flatten(0, 1), data.present.flatten(0, 1)).origin
    return origin.new_tensor([sum(window) for window in model.windows])[:, None] * origin


def _totals(sums: Tensor) -> Tensor:
    """The count, sum and sum of squares `[3, G]` over all states, from moments `[S, G, 2, 2]`."""
    total = sums.sum(0)
    return torch.stack([total[:, 1, 1], total[:, 0, 1], total[:, 0, 0]])


def _state_log_prob(model: StandardHMM, states: Tensor, data: Observations, count: int) -> Tensor:
    features, usable = _windowed(model, data)
    if model.transform is None:
        return band_log_prob(_design(features, usable), states, model.terms(), model.variances, count)
    transform = model.transform.table()[0]
    values = _design(features.double() @ transform.T, usable)
    scores = band_log_prob(values, states, model.terms(), model.variances, count)
    return scores + usable.sum(1) * transform.slogdet()[1]


def _state_statistics(model: StandardHMM, band: Band, data: Observations, count: int) -> Statistics:
    (features, usable), origin = _windowed(model, data), _origin(model, data)
    if model.transform is None:
        moments = band_moments(_design(features, usable), origin.reshape(-1, 1), *band, count)
        log_likelihood = total_log_prob(moments, model.terms(), model.variances)
        sums, origins = moments.named("output")
        sums["totals"], origins["totals"] = _totals(moments.sums), origin.flatten()
    else:
        features = features - origin * usable if origin.any() else features
        windows = torch.cat([features, usable.to(features.dtype)], -1).unbind(1)
        joint = torch.stack([joint_moments(values, values, *band, count) for values in windows], 1)
        transform = model.transform.table()[0]
        log_likelihood = total_log_prob(
            _transformed(joint, origin, transform), model.terms(), model.variances
        )
        log_likelihood += joint[..., -1, -1].sum() * transform.slogdet()[1]
        sums, origins = {"joint": joint}, {"joint": origin}
    return Statistics(log_likelihood, band.occupancy(count), sums, model.layout, origins)


def _network_statistics(
    model: StandardHMM, features: Tensor, values: dict[str, Tensor], data: Observations
) -> Statistics:
    """`features` and the parameters' `values` are `[B, T, ...]`."""
    if model.transform is not None:
        raise ValueError("EM under a network needs covariance='diagonal', got 'full': train it by gradient")
    frames = data.present.any(-1)
    windowed, usable = (part[frames.flatten()] for part in _windowed(model, data))
    y, used = windowed.flatten(1).double(), usable.expand_as(windowed).flatten(1)
    means, variances = (values[name][frames].flatten(1) for name in ("means", "variances"))
    totals, drive = feature_totals(y, used), regressors(model.means, features[frames].double())
    readout = Readout(y[..., None], totals.origin[:, None], drive, used)
    log_likelihood = -0.5 * (used * ((y - means).square() / variances + variances.log() + LOG_2PI)).sum()
    sums = readout_moments("output", readout, model.variances, variances)
    return totals.statistics(model.layout, Sums(log_likelihood, y.new_full((1,), len(y)), *sums))


def _transformed(joint: Tensor, origin: Tensor, transform: Tensor) -> Moments:
    """The moments of each transformed feature, from those of the features, `[S, W, D + 1, D + 1]`."""
    square = (joint[..., :-1, :-1] @ transform.T * transform.T).sum(-2)
    total = joint[..., -1, :-1] @ transform.T
    count = joint[..., -1, -1:].expand_as(total)
    sums = torch.stack([square, total, total, count], -1).reshape(len(joint), -1, 2, 2)
    return Moments(sums, (origin @ transform.T).reshape(1, -1, 1), count.flatten(1))


def _expected(model: StandardHMM, origin: Tensor, transform: Tensor) -> Tensor:
    """The moments `[S or 1, W, D + 1, D + 1]` of one frame drawn from each state."""
    means, mixing = functional.pad(model.means.table() - origin, (0, 1), value=1), transform.inverse()
    covariance = mixing * model.variances.table()[..., None, :] @ mixing.T
    return means[..., :, None] * means[..., None, :] + functional.pad(covariance, (0, 1, 0, 1))


def _maximize_full(model: StandardHMM, head: Head, stats: Statistics, prior_frames: float) -> None:
    """The means, the variances and then the transform in `head`, each given the others."""
    joint, transform = stats.moments["joint"], head.table()[0].clone()
    origin, seen = origin_of(stats, "joint", model.means.shape), joint[..., -1, -1] > MIN_OCCUPANCY
    totals = _totals(_transformed(joint, origin, torch.eye(len(transform)).to(transform)).sums)
    floor = spread_floor(model.variance_floor, totals, origin.flatten()).view_as(origin)
    if prior_frames:
        joint = joint + prior_frames * seen[..., None, None] * _expected(model, origin, transform)
    moments, terms = _transformed(joint, origin, transform), model.terms()
    noise, before = Noise(model.variances, (floor @ transform.square().T).flatten()), residual_filter(terms)
    regress(moments, terms, noise.precision(moments))
    model.means.update(terms[0].value.reshape(-1, *model.means.shape) @ transform.inverse().T, seen)
    noise.fit(moments, before, residual_filter(terms))
    if head.frozen:
        return

    means, counts = (model.means.table() - origin).expand(len(joint), -1, -1), joint[..., -1, -1]
    variances = model.variances.table().expand(len(joint), -1, -1).clone()
    shift = means[..., :, None] * (joint[..., -1, :-1] - 0.5 * counts[..., None] * means)[..., None, :]
    forms = torch.einsum("swi,swpq->ipq", variances.reciprocal(), joint[..., :-1, :-1] - shift - shift.mT)
    for row in [*range(len(forms))] * _SWEEPS:
        _fit_row(transform, row, forms[row], variances[..., row], counts, floor, not model.variances.frozen)
    head.update(transform[None], seen.any(1))
    model.variances.update(variances.amax(0, keepdim=True) if model.variances.tied else variances, seen)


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
