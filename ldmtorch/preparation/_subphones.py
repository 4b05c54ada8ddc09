"""Five sub-phones inside phone boundaries that are given."""

from collections.abc import Callable, Mapping
from itertools import islice

import numpy as np
import torch
from tqdm import tqdm

from ldmtorch.preparation._phone_models import STATES, Chain, PhoneModels, training_subset
from ldmtorch.speech import Corpus, Labels, split_evenly

_TRAINING_PHONES = 20_000
_COEFFICIENTS = 16
_ITERATIONS = 3
_SCALE = 0.04  # soft posteriors, and their medians, keep any one state from taking a whole phone


def _chain(labels: Labels, mcep: np.ndarray, numbers: Mapping[str, int]) -> Chain:
    phone_frames = torch.tensor(labels.phone_frames)
    models = torch.tensor([numbers.get(phone, len(numbers)) for phone in labels.phones])
    states = (STATES * models[:, None] + torch.arange(STATES)).flatten()
    return Chain(
        frames=torch.tensor(mcep, dtype=torch.float32),
        states=states,
        skip=torch.full((len(states),), 0.5),
        optional=(phone_frames < STATES).long().repeat_interleave(STATES),
        durations=torch.from_numpy(split_evenly(labels.phone_frames, STATES)).flatten(),
        band=STATES * torch.repeat_interleave(phone_frames),
    )


def hmm_subphones(corpus: Corpus, labels: Mapping[str, Labels] | None = None) -> dict[str, np.ndarray]:
    """The frames [P, 5] in each sub-phone of every utterance, by HMMs fitted to the training split.

    `labels` replace the corpus's own. Only a phone of under five frames has empty sub-phones.
    """
    read: Callable[[str], Labels] = labels.__getitem__ if labels else lambda name: corpus[name].labels
    phones = {name: read(name).phones for name in corpus.splits["train"] if not labels or name in labels}
    numbers = {phone: number for number, phone in enumerate(sorted(set().union(*phones.values())))}

    def load(name: str) -> Chain:
        return _chain(read(name), corpus[name].features.mcep[:, :_COEFFICIENTS], numbers)

    chains = [load(name) for name in training_subset(phones, _TRAINING_PHONES)]
    # One more model stands for the phones that training lacks.
    models = PhoneModels(STATES * (len(numbers) + 1), chains)
    for _ in tqdm(range(_ITERATIONS), desc="finding sub-phones", unit="pass", delay=1):
        models.reestimate(chains, STATES, _SCALE)

    durations: dict[str, np.ndarray] = {}
    names = iter(labels or corpus)
    while group := {name: load(name) for name in islice(names, 200)}:
        models.align(list(group.values()), STATES, _SCALE)
        durations |= {name: chain.durations.view(-1, STATES).numpy() for name, chain in group.items()}
    return durations
