"""Labels for text of any length, and silence in the spelling that a voice was trained on."""

import re
import textwrap
from collections.abc import Collection

from ldmtorch.speech import Festival, Labels
from ldmtorch.speech._labels.labels import SILENCES

# Labels count the words and phrases of their utterance, so a paragraph is best labelled a sentence at a time.
_LONGEST = 300
_SENTENCE_END = re.compile(r"(?<=[a-z0-9]{3}[.!?])\s+(?=\W?[A-Z])")


def label_text(festival: Festival, text: str, phones: Collection[str]) -> Labels:
    """Untimed labels. A voice whose `phones` hold `sil` gets it for Festival's `pau` at the edges."""
    pieces = [text]
    if len(text) > _LONGEST and text.strip():
        pieces = [
            piece for sentence in _SENTENCE_END.split(text) for piece in textwrap.wrap(sentence, _LONGEST)
        ]
    contexts: list[str] = []
    for piece in pieces:
        labelled = festival.labels(piece).contexts
        contexts += _with_sil(labelled) if "sil" in phones else labelled
    return Labels(tuple(contexts), None)


def respell_silence(labels: Labels, phones: Collection[str]) -> Labels:
    """Rename the kinds of silence that are not among a voice's `phones` to one that is."""
    known = sorted((phone for phone in phones if phone.lower() in SILENCES), key=lambda p: (p != "pau", p))
    unknown = {phone for phone in labels.phones if phone.lower() in SILENCES and phone not in phones}
    if not (known and unknown):
        return labels
    pattern = re.compile(rf"(?<![^-^~+=])({'|'.join(map(re.escape, unknown))})(?=[-^~+=@:]|$)")
    parts = (context.partition("/") for context in labels.contexts)
    contexts = tuple(pattern.sub(known[0], names) + slash + rest for names, slash, rest in parts)
    return Labels(contexts, labels.durations)


def _with_sil(contexts: tuple[str, ...]) -> list[str]:
    renamed = []
    for position, context in enumerate(contexts):
        quinphone, _, rest = context.partition("@")
        parts = re.split(r"([-^+=])", quinphone)
        for offset in range(-2, 3):
            place = 2 * (offset + 2)
            if position + offset in (0, len(contexts) - 1) and parts[place] == "pau":
                parts[place] = "sil"
        renamed.append(f"{''.join(parts)}@{rest}")
    return renamed
