"""Statistics and boundaries of segments that each start afresh under one state's LDM. They run on the CPU."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.numba.jit import as_array, run_parallel
from ldmtorch.ops._kalman.segments.filter import SegmentModel
from ldmtorch.ops._kalman.segments.search import extend
from ldmtorch.ops._kalman.segments.smoother import Segments, coupled_sums, independent_sums
from ldmtorch.ops._kalman.segments.tables import MOST_STRAIN


class SegmentSums(NamedTuple):
    """Posterior sums for each state, laid out as `smoother` describes, with full triangles.

    Unless they are `accurate`, some state is too ill-conditioned for this smoother: use `kalman_smoother`.
    """

    log_likelihood: Tensor
    dynamics: Tensor
    initial: Tensor
    observed: Tensor
    accurate: bool


def segment_model(
    coefficients: Tensor,
    loading: Tensor | None,
    offset: Tensor | None,
    noise_variance: Tensor,
    **vectors: Tensor,
) -> SegmentModel:
    """Lay out a layer's float64 tables `[S or 1, ...]` for the kernels."""
    n = coefficients.shape[1]
    if loading is None and coefficients.ndim == 3:
        taps = torch.nn.functional.pad(coefficients, (0, 2 - coefficients.shape[-1])).mT
        loading = coefficients.new_zeros(1, 0, 0)
    else:
        matrices = (
            coefficients.mT.diag_embed() if coefficients.ndim == 3 else coefficients.permute(0, 3, 2, 1)
        )
        taps = matrices.flatten(1, 2)
        loading = coefficients.new_ones(1, n).diag_embed() if loading is None else loading
    offset = coefficients.new_zeros(1, noise_variance.shape[1]) if offset is None else offset
    tables = {"taps": taps, "offset": offset, **_sensor(loading.cpu(), noise_variance.cpu()), **vectors}
    return SegmentModel(**{name: as_array(table.cpu()) for name, table in tables.items()})


def _sensor(loading: Tensor, noise: Tensor) -> dict[str, Tensor]:
    """The fields of a `SegmentModel` that stand for the loading and the noise variance."""
    (features, size), scale = loading.shape[1:], noise.rsqrt()
    basis, sensor, normaliser = noise.new_zeros(1, 0, 0), loading, noise.new_zeros(1, 1)
    if features > size and (noise > 0).all():
        basis, sensor = torch.linalg.qr(scale[..., None] * loading)
        normaliser = noise.log().sum(1, keepdim=True) + (features - size) * math.log(2 * math.pi)
        noise = noise.new_ones(1, size)
    return {
        "sensor": sensor,
        "sensor_noise": noise,
        "basis": basis,
        "noise_scale": scale,
        "normaliser": normaliser,
    }


def _grouped(
    states: np.ndarray, starts: np.ndarray, lengths: np.ndarray
) -> tuple[Segments, np.ndarray, np.ndarray]:
    """The segments by state and longest first, the order that gives them, and each state's frames."""
    order = np.lexsort((-lengths, states))
    present, first = np.unique(states[order], return_index=True)
    first = np.append(first, len(order))
    frames = np.diff(np.append(0, np.cumsum(lengths[order]))[first])
    return (present, first, starts[order], lengths[order]), order, frames


def _symmetric(lower: Tensor) -> Tensor:
    for p in range(1, lower.shape[1]):
        lower[:, :p, p] = lower[:, p, :p]
    return lower


def segment_sums(
    model: SegmentModel, y: Tensor, states: Tensor, starts: Tensor, lengths: Tensor, num_states: int
) -> SegmentSums:
    """Smooth the non-empty segments `y[start : start + length]` of `y` `[N, D]`, each under its state."""
    segments, _, frames = _grouped(*(as_array(vector) for vector in (states, starts, lengths)))
    (M, n), D = model.taps.shape[1:], y.shape[1]
    if model.sensor.size:
        smoother, cost, shapes = (
            coupled_sums,
            n * (D + 10 * n),
            [(n + M + 2,) * 2, (n + 1, n + 1), (n + 2, D)],
        )
    else:
        smoother, cost, shapes = independent_sums, 20 * n, [(5, 5, n), (2, 2, n), (n,)]
    sums = [y.new_zeros(num_states, *shape, dtype=torch.float64) for shape in [(), *shapes]]
    strains, arrays = np.zeros(len(frames)), [table.numpy() for table in sums]
    run_parallel(smoother, frames * cost, model, segments, as_array(y.double()), strains, *arrays)
    accurate = bool((strains <= MOST_STRAIN).all() and np.isfinite(arrays[2]).all())
    return SegmentSums(sums[0].sum(), _symmetric(sums[1]), _symmetric(sums[2]), sums[3], accurate)


def best_boundaries(
    model: SegmentModel,
    y: Tensor,
    states: Tensor,
    starts: Tensor,
    lengths: Tensor,
    priors: Tensor,
    depths: Tensor,
) -> tuple[Tensor, Tensor]:
    """Divide each phone `y[start : start + length]` among its `states` `[P, S]`, in order.

    `priors` `[P, S, 3]` and `depths` `[P]` are as `search` describes. Only a phone shorter than `S`
    has empty sub-phones. Returns the best scores `[P]` and their durations `[P, S]`.
    """
    ids, begins, sizes, parabolas, limits = (
        as_array(part.cpu()) for part in (states, starts, lengths, priors, depths)
    )
    frames, stages = as_array(y.cpu().double()), ids.shape[1]
    slots = np.cumsum(sizes + 1) - sizes - 1
    before = np.full((sizes + 1).sum(), -np.inf)
    before[slots] = 0
    entered = np.zeros((stages, len(before)), np.int64)
    for stage in range(stages):
        phones, order, counts = _grouped(ids[:, stage], begins, sizes)
        after = np.full_like(before, -np.inf)
        each = slots[order], limits[order], parabolas[order, stage], sizes[order] < stages
        run_parallel(
            extend,
            counts * 2000,
            model,
            phones,
            frames,
            *each,
            stage == stages - 1,
            before,
            after,
            entered[stage],
        )
        # A hypothesis that leaves no frame for a later sub-phone must not displace one that does.
        for spare in range(stages - 1 - stage):
            after[(slots + sizes - spare)[sizes >= stages]] = -np.inf
        before = after
    durations, ends = np.empty_like(ids), sizes
    for stage in reversed(range(stages)):
        entries = entered[stage, slots + ends]
        durations[:, stage], ends = ends - entries, entries
    return torch.from_numpy(before[slots + sizes]).to(y.device), torch.from_numpy(durations).to(y.device)
