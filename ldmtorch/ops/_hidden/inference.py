"""Inference over the state sequence of a left-to-right HMM or semi-Markov model."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ldmtorch._backend.checks import check_lengths, check_tensor, frame_mask, has_values, working_dtype
from ldmtorch.ops._hidden.hmm_kernel import ENTER, STAY
from ldmtorch.ops._hidden.paths import Passes, hmm_passes, log_probability, require, semi_markov_passes


class StatePosterior(NamedTuple):
    """What `forward_backward` finds. Only the likelihood has a gradient."""

    log_likelihood: Tensor
    """[B], summed over state sequences."""
    occupancy: Tensor
    """The probability of each state at each frame, laid out like the emissions."""
    frames: Tensor
    """[B, S], the expected number of frames in each state."""
    visits: Tensor
    """[B, S], the probability that each state is entered: 1 unless it is optional."""


class SegmentPosterior(NamedTuple):
    """What `semi_markov_forward_backward` finds. Only the likelihood has a gradient."""

    log_likelihood: Tensor
    """[B], summed over state sequences."""
    occupancy: Tensor
    """The probability of each state at each frame, laid out like the emissions."""
    duration_probabilities: Tensor
    """[B, S, L + 1], the probability that each state lasts 0 to L frames."""


class Alignment(NamedTuple):
    """The most likely state sequence."""

    log_likelihood: Tensor
    """[B], of the frames and this one sequence together; differentiable."""
    durations: Tensor
    """Long [B, S], the frames in each state."""


def _integers(name: str, value: Tensor, shape: tuple[int, ...], device: torch.device) -> Tensor:
    value = torch.as_tensor(value, device=device)
    if value.is_floating_point() or value.dtype == torch.bool or value.shape != shape:
        raise ValueError(
            f"{name} must hold integers and have shape {list(shape)}, got {value.dtype} {list(value.shape)}"
        )
    return value.long()


def _layout(
    emissions: Tensor, S: int, lengths: Tensor | None, num_states: Tensor | None, band: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The band, lengths and state counts, with their defaults filled in."""
    B, T, W = emissions.shape
    if 0 in (W, S):
        raise ValueError(f"there must be at least one state, got {S} states and {W} columns of emissions")
    lengths = check_lengths(lengths, emissions)
    if num_states is None:
        num_states = torch.full_like(lengths, S)
    num_states = _integers("num_states", num_states, (B,), emissions.device)
    if band is None:
        if W != S:
            raise ValueError(f"emissions must have a column for each of the {S} states, or a band; got {W}")
        return lengths.new_zeros(B, T), lengths, num_states
    return _integers("band", band, (B, T), emissions.device), lengths, num_states


def _count_states(emissions: Tensor, band: Tensor | None, num_states: Tensor | None, optional: Any) -> int:
    """S, where `stay` does not tell it."""
    if band is None:
        return emissions.shape[2]
    if optional is not None:
        return torch.as_tensor(optional).shape[-1]
    if num_states is None:
        raise ValueError("a stay for each frame and a band need num_states, got None")
    return int(torch.as_tensor(num_states).max())


def _hmm(
    emissions: Tensor,
    stay: Tensor | None,
    stay_logits: Tensor | None,
    lengths: Tensor | None,
    num_states: Tensor | None,
    band: Tensor | None,
    optional: Tensor | None,
    skip: float | Tensor,
    beam: float | None,
    best: bool,
) -> Passes:
    check_tensor("emissions", emissions, "B T W")
    B, T, W = emissions.shape
    if stay is not None and stay_logits is not None:
        raise ValueError("stay must be None when stay_logits is given, got both")
    name, stay = ("stay", stay) if stay_logits is None else ("stay_logits", stay_logits)
    check_tensor(name, stay, "B S", "B T W", B=B, T=T, W=W)
    assert stay is not None
    if beam is not None and not beam > 0:
        raise ValueError(f"beam must be positive, got {beam}")
    by_frame = stay.ndim == 3
    S = _count_states(emissions, band, num_states, optional) if by_frame else stay.shape[1]
    band, lengths, num_states = _layout(emissions, S, lengths, num_states, band)
    used = torch.arange(S, device=stay.device) < num_states[:, None]
    dtype = working_dtype(emissions, stay)
    read = used
    if by_frame:
        states = band[..., None] + torch.arange(W, device=band.device)
        read = frame_mask(lengths, T)[..., None] & (states < num_states[:, None, None])
    is_narrow = stay.dtype.itemsize < 4
    stay = torch.where(read, stay.to(dtype), 0.5)
    if stay_logits is None:
        require((stay >= 0) & (stay <= 1), "stay must hold probabilities, between 0 and 1")
        leaving = log_probability(torch.stack([stay, 1 - stay], -1))
    else:
        require(~stay.isnan(), "stay_logits must not be NaN")
        leaving = functional.logsigmoid(torch.stack([stay, -stay], -1))

    optional = (
        lengths.new_zeros(B, S) if optional is None else _integers("optional", optional, (B, S), stay.device)
    )
    optional = torch.where(used, optional, 0)
    skip = torch.as_tensor(skip, dtype=stay.dtype, device=stay.device)
    if skip.shape not in ((), (B, S)):
        raise ValueError(f"skip must be a number or have shape {[B, S]}, got {list(skip.shape)}")
    skip = torch.where(optional > 0, skip, 0)
    require((skip >= 0) & (skip <= 1), "skip must hold probabilities, between 0 and 1")

    entering = log_probability(torch.stack([skip, 1 - skip], -1))
    moves = leaving if by_frame else leaving.new_zeros(B, 0, W, 2)
    transitions = torch.cat([torch.zeros_like(entering) if by_frame else leaving, entering.flip(-1)], -1)
    layout = optional, band, lengths, num_states
    beam = torch.inf if beam is None else float(beam)
    passes = hmm_passes(emissions.to(dtype), transitions, moves, *layout, best, beam)
    if stay_logits is None and has_values(stay) and (stay.is_cpu or is_narrow):
        _check_saturation(stay, passes[0])
    return passes


def _check_saturation(stay: Tensor, total: Tensor) -> None:
    """Warn of a `stay` of 1 that is learnt or leaves no path, and of a 0 that is learnt and leaves none."""
    is_one, is_zero = ((stay == end).flatten(1).any(1) for end in (1, 0))
    is_lost = total == -torch.inf
    if (is_one | (is_zero & is_lost) if stay.requires_grad else is_one & is_lost).any():
        warnings.warn(
            "stay is exactly 1 or 0, which forbids a move: the gradient is zero there, and the log "
            "likelihood may be -inf. A sigmoid rounds to 1 from about 6 in bfloat16, and 17 in float32. "
            "Pass stay_logits in its place.",
            RuntimeWarning,
            stacklevel=4,
        )


def _semi_markov(
    emissions: Tensor,
    log_durations: Tensor,
    lengths: Tensor | None,
    num_states: Tensor | None,
    band: Tensor | None,
    best: bool,
) -> Passes:
    check_tensor("emissions", emissions, "B T W")
    check_tensor("log_durations", log_durations, "B S L+1", B=len(emissions))
    if log_durations.shape[2] == 0:
        raise ValueError(f"log_durations must have at least one column, got {list(log_durations.shape)}")
    dtype = working_dtype(emissions, log_durations)
    layout = _layout(emissions, log_durations.shape[1], lengths, num_states, band)
    return semi_markov_passes(emissions.to(dtype), log_durations.to(dtype), *layout, best)


def forward_backward(
    emissions: Tensor,
    stay: Tensor | None,
    lengths: Tensor | None = None,
    num_states: Tensor | None = None,
    *,
    band: Tensor | None = None,
    optional: Tensor | None = None,
    skip: float | Tensor = 0.5,
    beam: float | None = None,
    stay_logits: Tensor | None = None,
) -> StatePosterior:
    """The marginal likelihood and the state posteriors of a left-to-right HMM.

    A path starts in the first state and leaves the last one after the last frame. A sequence with no
    possible path has log likelihood -inf and zeros elsewhere.

    Args:
        emissions: log densities, [B, T, S], or [B, T, W] with a `band`; -inf forbids a state at a frame.
        stay: [B, S], the probability that a state lasts another frame. It may also change with the frame:
            it is then laid out like the emissions, and with a `band` it needs `num_states`.
        lengths: [B], the frames in each sequence.
        num_states: [B], the states in each sequence.
        band: long [B, T], non-decreasing: column w of frame t is state `band[:, t] + w`. Only paths inside
            the band count, so time and memory are linear in T.
        optional: long [B, S], n on the first of n states that may be skipped together, else 0.
        skip: the probability of skipping such a stretch, one number or [B, S] (read at its first state).
        beam: drop states that are this many nats below the best of their frame. A sequence that loses every
            path this way is done again without the beam.
        stay_logits: in place of `stay`, its logits. A network should give these: its sigmoid may round to 1.

    >>> emissions = torch.tensor([[[0.9, 0.1], [0.5, 0.5], [0.1, 0.9]]]).log()
    >>> forward_backward(emissions, stay=torch.full((1, 2), 0.5)).frames
    tensor([[1.5000, 1.5000]])
    """
    total, occupancy, counts = _hmm(
        emissions, stay, stay_logits, lengths, num_states, band, optional, skip, beam, False
    )
    return StatePosterior(total, occupancy, counts[..., STAY] + counts[..., ENTER], counts[..., ENTER])


def viterbi(
    emissions: Tensor,
    stay: Tensor | None,
    lengths: Tensor | None = None,
    num_states: Tensor | None = None,
    *,
    band: Tensor | None = None,
    optional: Tensor | None = None,
    skip: float | Tensor = 0.5,
    beam: float | None = None,
    stay_logits: Tensor | None = None,
) -> Alignment:
    """The most likely path through a left-to-right HMM; the arguments are those of `forward_backward`.

    >>> emissions = torch.tensor([[[0.9, 0.1], [0.6, 0.4], [0.1, 0.9]]]).log()
    >>> viterbi(emissions, stay=torch.full((1, 2), 0.5)).durations
    tensor([[2, 1]])
    """
    total, _, counts = _hmm(
        emissions, stay, stay_logits, lengths, num_states, band, optional, skip, beam, True
    )
    return Alignment(total, (counts[..., STAY] + counts[..., ENTER]).long())


def semi_markov_forward_backward(
    emissions: Tensor,
    log_durations: Tensor,
    lengths: Tensor | None = None,
    num_states: Tensor | None = None,
    *,
    band: Tensor | None = None,
) -> SegmentPosterior:
    """The marginal likelihood and the posteriors of a left-to-right model with explicit durations.

    `log_durations` [B, S, L + 1] holds the log probability that a state lasts 0 to L frames; -inf in its
    first column forbids empty states. The other arguments are those of `forward_backward`. A state costs
    only as many durations as the band and the -inf emissions leave it, however large L is.

    >>> durations = torch.tensor([[[0.0, 0.5, 0.5], [0.2, 0.2, 0.6]]])
    >>> semi_markov_forward_backward(torch.zeros(1, 3, 2), durations.log()).duration_probabilities[0, 0]
    tensor([0.0000, 0.7500, 0.2500])
    """
    return SegmentPosterior(*_semi_markov(emissions, log_durations, lengths, num_states, band, False))


def semi_markov_viterbi(
    emissions: Tensor,
    log_durations: Tensor,
    lengths: Tensor | None = None,
    num_states: Tensor | None = None,
    *,
    band: Tensor | None = None,
) -> Alignment:
    """The most likely durations; the arguments are those of `semi_markov_forward_backward`."""
    total, _, counts = _semi_markov(emissions, log_durations, lengths, num_states, band, True)
    return Alignment(total, counts.argmax(-1))


def median_alignment(occupancy: Tensor, total_states: int, *, band: Tensor | None = None) -> Tensor:
    """The durations, long [B, total_states], of the path through each frame's median state.

    Each boundary is the median of its posterior, which makes this path steadier than Viterbi's.
    `occupancy` and `band` are as in `forward_backward`; frames with no occupancy are not counted.

    >>> median_alignment(torch.tensor([[[1.0, 0.0], [0.6, 0.4], [0.0, 1.0]]]), 2)
    tensor([[2, 1]])
    """
    check_tensor("occupancy", occupancy, "B T W")
    cumulative = occupancy.cumsum(-1)
    counted = cumulative[..., -1] > 0
    # The margin sends exact ties to the earlier state on every frame, whatever the rounding.
    state = (cumulative < (0.5 - 1e-5) * cumulative[..., -1:]).sum(-1)
    if band is not None:
        state = state + _integers("band", band, tuple(state.shape), state.device)
    state = torch.where(counted, state, 0).cummax(1).values
    require(state < total_states, f"occupancy reaches past total_states={total_states}")
    return state.new_zeros(len(state), total_states).scatter_add(1, state, counted.long())


def alignment_band(
    durations: Tensor, width: int, num_frames: int | None = None, *, num_states: Tensor | None = None
) -> Tensor:
    """A band, long [B, T], of `width` states centred on the path with the given `durations` [B, S].

    Zeros at the end of a row count as padding, unless `num_states` [B] says that they are empty states.

    >>> alignment_band(torch.tensor([[1, 2, 1, 1, 2]]), 3)
    tensor([[0, 0, 0, 1, 2, 2, 2]])
    """
    if durations.ndim != 2 or 0 in durations.shape or durations.is_floating_point():
        raise ValueError(f"durations must be integers [B, S], got {durations.dtype} {list(durations.shape)}")
    if width < 1:
        raise ValueError(f"width must be at least 1, got {width}")
    require(durations >= 0, "durations must not be negative")
    ends = durations.cumsum(1)
    frames = torch.arange(int(ends.max()) if num_frames is None else num_frames, device=ends.device)
    state = torch.searchsorted(ends, frames.expand(len(ends), -1).contiguous(), right=True)
    if num_states is None:
        num_states = (ends < ends[:, -1:]).sum(1) + 1
    num_states = _integers("num_states", num_states, (len(ends),), ends.device)
    return torch.minimum(state - width // 2, num_states[:, None] - width).clamp(min=0)
