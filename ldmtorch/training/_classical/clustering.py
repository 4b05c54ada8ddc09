"""Growing a clustered model's trees from aligned training utterances."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ldmtorch.models import ClusteredModel, Script
from ldmtorch.ops import DEFAULT_WINDOWS
from ldmtorch.speech import Corpus, Features
from ldmtorch.training._classical.accumulator import all_gather
from ldmtorch.training._classical.ldm_splits import LikelihoodChooser, frames_of
from ldmtorch.training._classical.parts import TiedStream, Tying
from ldmtorch.training._classical.streams import StreamConfig
from ldmtorch.trees import Contexts, Moments, Tree, grow_tree, grow_tree_from_shortlists

_CHUNK_FRAMES = _CHUNK_PHONES = 8192
_LEAST_VARIANCE = 1e-8


class _Segments:
    """All training frames in one array for each stream, with `gap` rows of NaN around each utterance.

    Sub-phone `s` of phone `n` is the `durations[n, s]` rows from `starts[n, s]`.
    """

    def __init__(
        self, model: ClusteredModel, corpus: Corpus, alignments: Mapping[str, Tensor], gap: int
    ) -> None:
        self.durations = torch.cat(list(alignments.values())).numpy()
        num_frames = int(self.durations.sum()) + gap * (len(alignments) + 1)
        self.voiced = np.zeros(num_frames, bool)
        self.features = {
            name: np.full((num_frames, stream.layer.out_features), np.nan, np.float32)
            for name, stream in model.streams.items()
        }
        self._numeric = np.asarray(corpus.questions.numeric)
        self._bits = np.empty((len(self.durations), -(-len(self._numeric) // 8)), np.uint8)
        self._numbers = np.empty((len(self.durations), self._numeric.sum()), np.float32)
        self.starts = self.durations.cumsum().reshape(self.durations.shape) - self.durations
        phones: list[str] = []
        for count, name in enumerate(alignments, 1):
            utterance = corpus[name]
            rows = slice(len(phones), len(phones) + len(utterance.answers))
            self.starts[rows] += gap * count
            self._bits[rows] = np.packbits(utterance.answers != 0, axis=1)
            self._numbers[rows] = utterance.answers[:, self._numeric]
            self._place(model, utterance.features, self.starts[rows.start, 0])
            phones += utterance.labels.phones
        self.phones = np.array(phones)

    def _scripts(self, rows: np.ndarray) -> Iterator[Script]:
        """The phones `rows`, a part at a time: unpacked, all their answers could take gigabytes."""
        for part in np.array_split(rows, 1 + len(rows) // _CHUNK_PHONES):
            answers = np.unpackbits(self._bits[part], axis=1, count=len(self._numeric)).astype(np.float32)
            answers[:, self._numeric] = self._numbers[part]
            yield Script(tuple(self.phones[part].tolist()), torch.from_numpy(answers))

    def contexts(self, rows: np.ndarray) -> Contexts:
        return Contexts((script.answers.numpy() for script in self._scripts(rows)), self._numeric)

    def states(self, tying: Tying) -> Tensor:
        """The tied state of every sub-phone."""
        return torch.cat([tying(script) for script in self._scripts(np.arange(len(self.phones)))])

    def _place(self, model: ClusteredModel, features: Features, start: int) -> None:
        scored = model.standardize(torch.from_numpy(features.to_matrix()[:, :-1])).numpy()
        frames, first = slice(start, start + len(features)), 0
        self.voiced[frames] = features.voiced
        for name, stream in model.streams.items():
            own = self.features[name][frames]
            own[:] = scored[:, first : (first := first + own.shape[1])]
            if stream.multi_space:
                own[~features.voiced] = np.nan


class _Criterion:
    """The regression whose likelihood splits one stream's trees."""

    def __init__(self, name: str, stream: TiedStream, settings: StreamConfig) -> None:
        self.name, self.floor = name, stream.layer.options["variance_floor"]
        self.windows: Sequence[Sequence[float]] = [[1.0]]
        self.order = 0
        own_windows = stream.layer.delta_windows
        if settings.criterion == "hmm" or (own_windows is not None and not settings.criterion):
            self.windows = DEFAULT_WINDOWS if own_windows is None else own_windows
        elif settings.criterion_order is not None:
            self.order = settings.criterion_order
        else:
            self.order = getattr(stream.layer, "order", 2)
        self.reach = max(self.order, *(len(window) // 2 for window in self.windows))

    def _targets(self, features: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """`[frames, windows * D]`; NaN where a window reaches a missing frame."""
        parts = [
            sum(tap * features[frames + k - len(window) // 2] for k, tap in enumerate(window) if tap)
            for window in self.windows
        ]
        return np.concatenate(parts, axis=1)

    def variance_floor(self, segments: _Segments) -> np.ndarray:
        """The layer's fraction of each target's variance, which a sample of the frames gives well enough."""
        features = segments.features[self.name]
        frames = np.arange(self.reach, len(features) - self.reach, 1 + len(features) // 20_000)
        variance = np.ma.masked_invalid(self._targets(features, frames)).var(0).filled(1.0)
        return np.maximum(self.floor * variance, _LEAST_VARIANCE)

    def moments(self, segments: _Segments, phones: np.ndarray, position: int, floor: np.ndarray) -> Moments:
        """One row for sub-phone `position` of each of `phones`."""
        features, durations = segments.features[self.name], segments.durations[phones, position]
        events = self.name == "pitch"
        moments = Moments(
            len(phones), len(floor), self.order, variance_floor=floor, events=events, dtype=np.float32
        )
        all_rows = np.repeat(np.arange(len(phones)), durations)
        all_frames = frames_of(segments.starts[phones, position], durations)
        for start in range(0, len(all_rows), _CHUNK_FRAMES):
            rows, frames = all_rows[start : start + _CHUNK_FRAMES], all_frames[start : start + _CHUNK_FRAMES]
            targets, past = self._targets(features, frames), None
            if self.order:
                past = features[frames[:, None] - np.arange(1, self.order + 1)]
                past = np.where(np.isnan(past), 0, past).swapaxes(1, 2)
            voiced = segments.voiced[frames] if events else None
            moments.add(rows, targets, past, observed=~np.isnan(targets), events=voiced)
        return moments


def _parents(old: Tensor, new: Tensor, weights: np.ndarray, num_leaves: int) -> Tensor:
    """For each new leaf, the old state that gives it most weight; the last one if it has none."""
    num_old = int(old.max()) + 1
    pairs, index = np.unique((new * num_old + old).numpy().ravel(), return_inverse=True)
    pairs = pairs[np.argsort(np.bincount(index, weights.ravel()), kind="stable")]
    heaviest = dict(zip((pairs // num_old).tolist(), (pairs % num_old).tolist(), strict=True))
    return torch.tensor([heaviest.get(leaf, -1) for leaf in range(num_leaves)])


def cluster(
    model: ClusteredModel,
    corpus: Corpus,
    alignments: Mapping[str, Tensor],
    settings: Mapping[str, StreamConfig],
    *,
    duration_mdl_factor: float,
    rank: int = 0,
    ranks: int = 1,
    progress: bool = True,
) -> None:
    """Replace every tree of `model`. Each process grows its share; a new leaf starts from an old state."""
    criteria = {name: _Criterion(name, stream, settings[name]) for name, stream in model.streams.items()}
    segments = _Segments(model, corpus, alignments, gap=max(c.reach for c in criteria.values()))
    spoken, positions = segments.phones, range(model.num_states)
    floors = {name: criterion.variance_floor(segments) for name, criterion in criteria.items()}
    old = {name: segments.states(stream.tying) for name, stream in model.streams.items()}

    # The root None is that of all phones together.
    phones = sorted(set(spoken.tolist()))
    roots: dict[str, list[str | None]] = {n: [*phones] if settings[n].per_phone else [None] for n in criteria}
    tasks = [
        (root, name, position)
        for root in (None, *phones)
        for name in criteria
        for position in positions
        if root in roots[name]
    ]
    rows, current = np.arange(len(spoken)), None
    contexts = everything = segments.contexts(rows)
    trees = {}
    for root, name, position in tqdm(
        tasks[rank::ranks], desc="Growing trees", unit="tree", delay=1, leave=False, disable=not progress
    ):
        if root != current:
            rows, current = np.flatnonzero(spoken == root), root
            contexts = segments.contexts(rows)
        own, moments = settings[name], criteria[name].moments(segments, rows, position, floors[name])
        sizes: dict = {"min_occupancy": own.min_occupancy, "min_contexts": own.min_contexts}
        if own.criterion == "ldm":
            chooser = LikelihoodChooser(
                model.streams[name].layer.select_states(old[name][rows, position].mode().values[None]),
                segments.features[name],
                segments.starts[rows, position],
                segments.durations[rows, position],
                own.mdl_factor,
            )
            tree = grow_tree_from_shortlists(contexts, moments, chooser, shortlist=own.shortlist, **sizes)
        else:
            tree = grow_tree(contexts, moments, mdl_factor=own.mdl_factor, **sizes)
        trees[root, name, position] = tree
        del moments  # as large as the frames, and the next ones would otherwise be built beside them
    trees = all_gather(trees)

    for name, stream in model.streams.items():
        forest = [[trees[root, name, position] for position in positions] for root in roots[name]]
        tying = (
            Tying([*forest, [Tree()] * len(positions)], phones) if settings[name].per_phone else Tying(forest)
        )
        parents = _parents(old[name], segments.states(tying), segments.durations, tying.num_leaves)
        parents %= stream.tying.num_leaves
        stream.retie(tying, parents)
        if name == "pitch":
            model.voicing = model.voicing[parents]

    moments = Moments(len(spoken), model.num_states, variance_floor=model.durations.variance_floor)
    moments.add(np.arange(len(spoken)), segments.durations)
    tying = Tying([[grow_tree(everything, moments, mdl_factor=duration_mdl_factor, min_occupancy=5)]])
    before, after = segments.states(model.durations.tying), segments.states(tying)
    parents = _parents(before, after, np.ones(len(spoken)), tying.num_leaves)
    model.durations.retie(tying, parents)
