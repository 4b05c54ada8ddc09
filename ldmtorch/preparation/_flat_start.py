"""Phone times from audio features and untimed labels alone, with no model to start from."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
import torch
from tqdm import tqdm

from ldmtorch.preparation._pauses import PausePlan
from ldmtorch.preparation._phone_models import STATES, Chain, PhoneModels, training_subset
from ldmtorch.speech import Labels, split_evenly

_COEFFICIENTS = 16
_TRAINING_PHONES = 10_000
_NARROW = 80

# The scale of the log densities in each pass: soft while the models are vague.
_WIDE_PASSES = (0.03, 0.05, 0.05, 0.1, 0.1, 0.1)
_NARROW_PASSES = (0.15, 0.15, 0.2, 0.2, 0.2, 0.2)
_SCALE = 0.2
_SECOND_TRY = 1.5

# A pause that the labels lack must last 50 ms and beat these odds, or it would take the closures of stops.
_NEW_PAUSE_REPEATS = 2
_SKIP_NEW_PAUSE = 0.999
_SKIP_GIVEN_PAUSE = 0.2

_NEPERS_PER_DB = math.log(10) / 20
_DYNAMIC_RANGE = 70 * _NEPERS_PER_DB
_SURE_PAUSE_FRAMES = 30
_STRETCH_FRAMES = 100


@dataclass(frozen=True)
class Aligned:
    """Timed labels, and how far the audio is from them in nats a frame: overall, and at its worst."""

    labels: Labels
    mismatch: float
    worst_mismatch: float
    worst_frame: int


def _frames(mcep: np.ndarray) -> torch.Tensor:
    """The coarse spectrum, with the level counted from that of the recording's loud frames."""
    frames = np.array(mcep[:, :_COEFFICIENTS], dtype=np.float32)
    frames[:, 0] = (frames[:, 0] - np.quantile(frames[:, 0], 0.95)).clip(min=-_DYNAMIC_RANGE)
    return torch.from_numpy(frames)


def _speech(level: np.ndarray) -> np.ndarray:
    """Bool [T]: a first guess, from the recording's own floor and peak. Short dips count as speech."""
    floor, peak = np.quantile(level, [0.03, 0.95])
    loud = np.convolve(level > floor + 0.35 * (peak - floor), np.ones(9))[4:-4] >= 5
    places = np.flatnonzero(loud)
    speech = loud.copy()
    for start, end in pairwise(places):
        if 1 < end - start <= _SURE_PAUSE_FRAMES:
            speech[start:end] = True
    return speech if speech.any() else ~speech


class _Utterance:
    """A chain with one run of states for each unit of a `PausePlan`."""

    def __init__(self, plan: PausePlan, mcep: np.ndarray, numbers: Mapping[str | None, int]) -> None:
        self.plan, frames = plan, _frames(mcep)
        repeats = [1 if lines else _NEW_PAUSE_REPEATS for lines in plan.lines]
        self.sizes = STATES * torch.tensor(repeats)
        runs = [
            STATES * numbers[phone] + torch.arange(STATES).repeat_interleave(repeat)
            for phone, repeat in zip(plan.phones, repeats, strict=True)
        ]
        states, starts = torch.cat(runs), self.sizes.cumsum(0) - self.sizes
        skip, optional = torch.zeros(len(states)), torch.zeros_like(states)
        skip[starts] = torch.tensor([_SKIP_GIVEN_PAUSE if lines else _SKIP_NEW_PAUSE for lines in plan.lines])
        optional[starts] = self.sizes * torch.from_numpy(plan.optional)
        self.chain = Chain(frames, states, skip, optional, self._first_guess(frames[:, 0].numpy()))

    def _first_guess(self, level: np.ndarray) -> torch.Tensor:
        """Spread the phones evenly over the loud frames; a quiet stretch goes to the nearest silence."""
        speech = _speech(level)
        silent = np.array([phone is None for phone in self.plan.phones])
        frames = np.zeros(len(silent), dtype=np.int64)
        frames[~silent] = split_evenly(np.array([speech.sum()]), int((~silent).sum()))[0]
        places = np.flatnonzero(silent) if silent.any() else np.arange(len(silent))
        speech_before = frames.cumsum()[places]
        for quiet_from, count in zip(*np.unique(speech.cumsum()[~speech], return_counts=True), strict=True):
            frames[places[np.abs(speech_before - quiet_from).argmin()]] += count
        rows = [
            split_evenly([count], size)[0] for count, size in zip(frames, self.sizes.tolist(), strict=True)
        ]
        return torch.from_numpy(np.concatenate(rows))

    def settle_pauses(self) -> None:
        """Take the units that the current path skips out of the chain, and require the rest."""
        chain = self.chain
        self.kept = [bool(run.any()) for run in chain.durations.split(self.sizes.tolist())]
        places = torch.tensor(self.kept).repeat_interleave(self.sizes)
        none = torch.zeros_like(chain.states[places])
        self.chain = Chain(chain.frames, chain.states[places], none.float(), none, chain.durations[places])

    def labels(self, pause: str) -> Labels:
        units = np.flatnonzero(self.kept)
        runs = self.chain.durations.split(self.sizes[units].tolist())
        # The audio cannot tell where one silence of a run ends and the next begins.
        lines = [
            split_evenly([int(run.sum())], len(self.plan.lines[unit]) or 1)[0]
            for unit, run in zip(units, runs, strict=True)
        ]
        return Labels(self.plan.contexts(self.kept, pause), np.concatenate(lines)[:, None])


def _wide(utterances: Sequence[_Utterance]) -> int:
    """A band that holds the true path around the first guess, whose error grows like a random walk."""
    return max(160, round(10 * math.sqrt(max(len(utterance.chain.states) for utterance in utterances))))


def _train(utterances: Sequence[_Utterance], num_phones: int) -> PhoneModels:
    chains = [utterance.chain for utterance in utterances]
    models = PhoneModels(STATES * num_phones, chains)
    passes = [(_wide(utterances), scale) for scale in _WIDE_PASSES] + [
        (_NARROW, scale) for scale in _NARROW_PASSES
    ]
    for width, scale in tqdm(passes, desc="training the aligner", unit="pass", delay=1):
        models.reestimate(chains, width, scale)
    return models


def _judge(models: PhoneModels, utterance: _Utterance, pause: str) -> Aligned:
    regret = models.regret(utterance.chain)
    labels = utterance.labels(pause)
    window = min(_STRETCH_FRAMES, len(regret))
    worst, start = regret.unfold(0, window, 1).mean(1).max(0)
    return Aligned(labels, regret[labels.speech_frames].mean().item(), worst.item(), int(start) + window // 2)


def fewest_frames(plan: PausePlan) -> int:
    """The length of the shortest path: a frame for each state that cannot be skipped."""
    return STATES * int((~plan.optional).sum())


def flat_start(
    plans: Mapping[str, PausePlan], mcep: Callable[[str], np.ndarray], pause: str
) -> dict[str, Aligned]:
    """Train on some of the utterances, and align all.

    `mcep(name)` gives [T, M] with at least `fewest_frames`. A new silence is called `pause`.
    """
    phones = sorted({phone for plan in plans.values() for phone in plan.phones if phone is not None})
    numbers = {phone: number for number, phone in enumerate([None, *phones])}

    def load(name: str) -> _Utterance:
        return _Utterance(plans[name], mcep(name), numbers)

    spoken = {name: [phone for phone in plans[name].phones if phone is not None] for name in plans}
    models = _train([load(name) for name in training_subset(spoken, _TRAINING_PHONES)], len(numbers))

    def align(names: Iterator[str], widening: int) -> Iterator[tuple[str, Aligned]]:
        while group := {name: load(name) for name in islice(names, 64)}:
            utterances = list(group.values())
            width = widening * _wide(utterances)
            models.align([utterance.chain for utterance in utterances], width, _SCALE, viterbi=True)
            for utterance in utterances:
                utterance.settle_pauses()
            models.align([utterance.chain for utterance in utterances], _NARROW // 2, _SCALE)
            yield from ((name, _judge(models, utterance, pause)) for name, utterance in group.items())

    aligned = dict(align(iter(tqdm(plans, desc="aligning", unit="file", delay=1)), 1))
    # A poor fit may only mean that a noise put the first guess too far from the true path.
    usual = np.median([each.mismatch for each in aligned.values()])
    poor = [name for name, each in aligned.items() if each.mismatch > _SECOND_TRY * usual]
    return aligned | dict(align(iter(poor), 4))
