"""One call that runs EM until it converges."""

import copy
import itertools
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ldmtorch._backend.checks import widest_dtype
from ldmtorch._backend.options import check_count
from ldmtorch.distributions import SequenceState, Switching
from ldmtorch.errors import FloorWarning
from ldmtorch.nn._arhmm.layer import ARHMM
from ldmtorch.nn._fit import level, regimes
from ldmtorch.nn._fit.batches import Batch, Batches
from ldmtorch.nn._fit.regimes import Chain
from ldmtorch.nn._layer.base import SequenceLayer
from ldmtorch.nn._layer.frames import check_frames
from ldmtorch.nn._layer.headed import HeadedLayer

_STARTING_FRAMES = 10_000


class EMResult(NamedTuple):
    """What `fit_em` returns.

    Attributes:
        log_likelihoods: float64 `[iterations + 1]`, in nats, at the start and after each iteration.
        converged: whether the last iteration gained less than the tolerance.
        transitions: if the states were unknown, the probabilities `[S, S]` of going from row to column.
        initial: likewise `[S]`, the probabilities of the first frame's state.
    """

    log_likelihoods: Tensor
    converged: bool
    transitions: Tensor | None = None
    initial: Tensor | None = None

    def switching(
        self,
        layer: ARHMM,
        lengths: Tensor | None = None,
        *,
        num_frames: int,
        state: SequenceState | None = None,
    ) -> Switching:
        """The fitted `layer` with its Markov chain, as one distribution. See `ARHMM.switching`."""
        if not isinstance(layer, ARHMM) or layer.num_states is None:
            raise ValueError(f"layer must be an ARHMM made by from_states, got {layer!r}")
        if self.transitions is None and layer.num_states > 1:
            raise ValueError("switching needs a fit with unknown states, got one that was given a context")
        chain = Chain.sticky(layer.num_states, self.transitions, self.initial)
        like = layer._reference
        transitions, initial = (part.to(like.device, widest_dtype(like)) for part in chain)
        rows = torch.arange(layer.num_states, device=like.device)
        return layer.switching(
            rows, transitions, lengths, num_frames=num_frames, initial=initial, state=state
        )


def fit_em(
    layer: SequenceLayer,
    batches: Iterable[Any],
    *,
    max_iterations: int = 500,
    tolerance: float = 1e-6,
    initialize: bool = True,
    transitions: Tensor | None = None,
    initial: Tensor | None = None,
    progress: bool = True,
) -> EMResult:
    """Train a layer in place by EM, until an iteration gains next to nothing. It warns if none does.

    With no context, the states are unknown. They then follow a Markov chain, which is learnt too. That needs
    an `ARHMM` or a `TrajectoryHMM` made by `from_states`, or any layer that has only one state.

    The dynamics that it finds do not depend on the data's level, because it also estimates the layer's
    `start_level`. It warns if an option rules that out, or if `variance_floor` binds.

    Args:
        layer: any layer that has `e_step`.
        batches: a list, a `DataLoader` or the like. Each batch is `y` `[B, T, D]` alone, `(context, y)`,
            `(context, y, lengths)`, or a dict of `y` and any of `context`, `lengths`, `durations` and `mask`.
        max_iterations: the most M-steps.
        tolerance: the least gain in log likelihood that counts, in nats a frame.
        initialize: start from the first batches, and not from the layer's present values. Unknown states get
            the best of eight starts, which are the same on every call. Without it the present `start_level`,
            or the start from 0, stays unless another fits better than chance explains.
        transitions: `[S, S]`, where the chain starts from. Its zeros stay zero.
        initial: `[S]`, likewise.
        progress: report on standard error, once a second has passed.

    >>> from ldmtorch import ARHMM
    >>> y = torch.tensor([0.0, 5.0]).repeat_interleave(50).repeat(4)[None, :, None] + torch.randn(1, 400, 1)
    >>> result = fit_em(ARHMM.from_states(2, 1, order=0), [y], progress=False)
    >>> result.converged, result.transitions.diagonal().round(decimals=1)
    (True, tensor([1., 1.], dtype=torch.float64))
    """
    if not isinstance(layer, HeadedLayer) or layer._estimator_type is None:
        raise ValueError(f"layer must be one that EM can train, got {type(layer).__name__}")
    check_count("max_iterations", max_iterations)
    if not tolerance >= 0:
        raise ValueError(f"tolerance must be at least 0, got {tolerance!r}")
    for head in layer._heads().values():
        head.require_table("fit_em", updates=True)
    data, display = Batches(batches), _Progress(progress)
    opening = [_checked(layer, batch) for batch in data.opening(_STARTING_FRAMES)]
    chain = None
    if opening[0].context is None:
        chain = Chain.sticky(layer.num_states or 0, transitions, initial)
    elif transitions is not None or initial is not None:
        raise ValueError("transitions and initial are for unknown states, got batches with a context")
    opening = [_of_one_kind(batch, chain) for batch in opening]

    def one_pass() -> Iterator[Batch]:
        for number, batch in enumerate(data, 1):
            display.show(f"iteration {len(course) + 1}, batch {number}{latest}")
            yield _of_one_kind(_checked(layer, batch), chain)

    course: list[float] = []
    latest, converged = "", False
    with display, warnings.catch_warnings(action="ignore", category=FloorWarning):
        _start(layer, chain, opening, initialize, display)
        while True:
            found = regimes.expectation(layer, chain, one_pass())
            if not (frames := float(found.stats.frames)) > 0:
                raise ValueError("batches must hold at least one frame that counts, got none")
            converged = bool(course) and found.log_likelihood - course[-1] <= tolerance * frames
            course.append(found.log_likelihood)
            latest = f": {found.log_likelihood / frames:.6f} nats a frame"
            if converged or len(course) > max_iterations:
                break
            for head in layer._heads().values():
                head.widen()
            layer.m_step(found.stats, keep_rare=chain is not None)
            chain = found.chain
    copy.deepcopy(layer).m_step(found.stats, keep_rare=chain is not None)  # to warn of floors that still bind
    if cause := level.obstacle(layer, opening):
        message = (
            f"The dynamics that EM found depend on the data's level, because {cause}. Change that option, "
            "or subtract the mean from the data"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if not converged:
        message = (
            f"EM was still gaining {(course[-1] - course[-2]) / frames:.2g} nats a frame at max_iterations"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return EMResult(torch.tensor(course, dtype=torch.float64), converged, *(chain or ()))


def _checked(layer: HeadedLayer, batch: Batch) -> Batch:
    """The batch, with the context of a layer that has only one state filled in."""
    check_frames(batch.y, layer.out_features)
    if batch.context is not None:
        return batch
    if layer.num_states == 1:
        shape = batch.y.shape[:2] if batch.durations is None else batch.durations.shape
        return batch._replace(context=torch.zeros(shape, dtype=torch.long, device=batch.y.device))
    if layer.num_states is None or not layer.framewise or batch.durations is not None:
        raise ValueError(
            "batches need a context: states can be unknown only in an ARHMM or a TrajectoryHMM made by "
            "from_states, with no restarts and no durations"
        )
    return batch


def _of_one_kind(batch: Batch, chain: Chain | None) -> Batch:
    if (batch.context is None) != (chain is not None):
        raise ValueError("batches must all have a context or all have none, got both kinds")
    return batch


def _start(
    layer: Any, chain: Chain | None, opening: list[Batch], initialize: bool, display: "_Progress"
) -> None:
    """Choose the `start_level` and, if asked, the first values. They are tried on a copy of the layer."""
    steps = itertools.count(1)

    def run(trials: Iterator[None]) -> None:
        for _ in trials:
            display.show(f"trying starts, step {next(steps)}")

    def from_the_data(target: Any) -> None:
        if chain is None:
            context, y, lengths, durations, mask = opening[0]
            target.initialize(context, y, lengths, durations=durations, mask=mask)
        else:
            run(regimes.start(target, chain, opening))

    if level.starts_from_a_level(layer):
        trial = copy.deepcopy(layer)
        trial.start_level = level.first_values(layer, opening)
        if initialize or (chain is None and level.has_frames(layer, opening[0])):
            from_the_data(trial)
        run(level.settle(trial, None if initialize else layer, chain, opening))
        layer.start_level = trial.start_level
        if initialize and chain is not None:  # Its starts are too costly to try twice.
            layer.load_state_dict(trial.state_dict())
            return
    if initialize:
        from_the_data(layer)


class _Progress:
    """One line on standard error, rewritten in a terminal, and added to a log every ten seconds."""

    def __init__(self, enabled: bool) -> None:
        self._due = time.monotonic() + 1 if enabled else float("inf")
        self._rewrites, self._width = sys.stderr.isatty(), 0

    def show(self, text: str) -> None:
        if (now := time.monotonic()) < self._due:
            return
        line = f"EM {text}"
        if self._rewrites:
            print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)
            self._due, self._width = now + 0.1, len(line)
        else:
            print(line, file=sys.stderr, flush=True)
            self._due = now + 10

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        if self._width:
            print(file=sys.stderr)
