"""The two spellings of Festival's labels: Merlin's, in which they are made here, and the HTS demo's."""

import re

import numpy as np

from ldmtorch.speech._labels.labels import Labels
from ldmtorch.speech._questions.questions import QuestionSet

# Where Merlin's labels have `/H:7=5@1=2`, the HTS demo's have `/H:7=5^1=2`.
_PHRASE_MARK = re.compile(r"(/H:\w+=\w+)@")
_PROBE = (
    "pau^dh-ax+k=ae@2_1/A:0_0_0/B:0-0-2@1-1&1-7#1-4$1-3!0-1;0-1|ax/C:1+1+3/D:0_0/E:det+1@1+5&1+3#0+1"
    "/F:content_1/G:0_0/H:7=5@1=2|L-L%/I:7=3/J:14+8-2"
)


def in_hts_spelling(labels: Labels) -> Labels:
    """Labels in Merlin's spelling, as the HTS demo would write them."""
    return Labels(tuple(_PHRASE_MARK.sub(r"\1^", context) for context in labels.contexts), labels.durations)


def asks_hts_spelling(questions: QuestionSet) -> bool:
    """Whether more of the questions apply to a label in the HTS demo's spelling than in Merlin's."""
    answers = questions.answer([_PROBE, *in_hts_spelling(Labels((_PROBE,))).contexts])
    merlin, hts = np.sum(answers != questions.no_answer, axis=1)
    return bool(hts > merlin)
