"""Measuring how much a voice over-smooths, which sets its enhancement."""

from collections.abc import Collection, Iterable, Iterator
from itertools import cycle
from pathlib import Path

import numpy as np
import torch

from ldmtorch.models import AcousticModel, Script
from ldmtorch.speech import Corpus, Enhancement, FrontEnd, Labels, QuestionSet, read_labels, whole_frames

_SENTENCES = 20
_LONGEST = 200  # phones
_BUNDLED = Path(__file__).parents[1] / "_demo" / "labels"


def corpus_scripts(corpus: Corpus) -> list[Script]:
    """The scripts of some training utterances."""
    names = corpus.splits["train"]
    scripts = (Script.of(corpus[name]) for name in names[:: max(1, len(names) // _SENTENCES)][:_SENTENCES])
    return [Script(script.phones[:_LONGEST], script.answers[:_LONGEST]) for script in scripts]


def stand_in_scripts(questions: QuestionSet, phones: Collection[str]) -> Iterator[Script]:
    """Scripts for a voice whose corpus is not at hand: the bundled sentences, in the voice's own phones.

    A phone that the voice lacks becomes one that the sentences lack. The result need not be a language: only
    how far the spectrum moves from phone to phone is measured.
    """
    respell = FrontEnd(questions, phones).respell
    sentences = [respell(read_labels(path)) for path in sorted(_BUNDLED.glob("*.lab"))[:_SENTENCES]]
    spoken = sorted(phone for phone in phones if not Labels((phone,)).is_silence[0]) or sorted(phones)
    used = {phone for labels in sentences for phone in labels.phones}
    spare = cycle([phone for phone in spoken if phone not in used] or spoken)
    for labels in sentences:
        own = [phone if phone in phones else next(spare) for phone in labels.phones]
        row = ["x", "x", *own, "x", "x"]
        contexts = [
            "{}^{}-{}+{}={}@".format(*row[start : start + 5]) + context.partition("@")[2]
            for start, context in enumerate(labels.contexts)
        ]
        yield Script(tuple(own), torch.as_tensor(questions.answer(contexts)))


@torch.no_grad()
def calibrate(model: AcousticModel, scripts: Iterable[Script], natural_variance: np.ndarray) -> Enhancement:
    """The enhancement that gives the model's mean, on `scripts`, the natural variance `[M]`."""
    generated = []
    for script in scripts:
        durations = whole_frames(model.predict_durations(script).numpy())
        mcep = model.predict(script, torch.from_numpy(durations)).streams[0].mean[0]
        generated.append(model.unstandardize(mcep).numpy()[Labels(script.phones, durations).speech_frames])
    return Enhancement.fit(generated, natural_variance)
