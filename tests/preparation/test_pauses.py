"""Moving pauses must give the labels that Festival itself writes."""

import csv
from pathlib import Path

import numpy as np
import pytest

import ldmtorch
from ldmtorch.preparation._corpus_alignment import AlignmentResult, write_report
from ldmtorch.preparation._pauses import PausePlan
from ldmtorch.speech import Labels, collect_labels

DEMO = Path(ldmtorch.__file__).parent / "_demo"


def check_pauses_come_back(labels):
    """Drop the pauses inside an utterance, and put new ones in their places."""
    plan = PausePlan(labels)
    given = np.array([bool(lines) for lines in plan.lines])
    assert plan.contexts(given) == labels.contexts
    if any(len(lines) > 1 for lines in plan.lines[1:-1]):
        return
    fluent = Labels(plan.contexts(~plan.optional), None)
    assert len(fluent.contexts) == len(labels.contexts) - (given & plan.optional).sum()
    assert PausePlan(fluent).contexts(given) == labels.contexts


def test_demo_labels():
    for labels in collect_labels(DEMO / "labels").values():
        check_pauses_come_back(labels)


@pytest.mark.parametrize(
    "folder",
    ["arctic_slt/labels_hts_spelling", "arctic_slt/labels_untimed", "ljspeech_sample/label_state_align"],
)
def test_real_labels(corpora, folder):
    for labels in list(collect_labels(corpora / folder).values())[:9]:
        check_pauses_come_back(labels)


def test_pauses_may_fall_between_words_only():
    plan = PausePlan(collect_labels(DEMO / "labels")["demo_0033"])
    words = "".join(phone or " " for phone in plan.phones).split()
    assert (len(words), words[0], words[-1]) == (6, "guhd", "aefter")
    assert plan.optional.sum() == 5


def test_bare_phones_can_gain_silent_ends_and_lose_pauses():
    plan = PausePlan(Labels(("a", "sp", "b"), None))
    assert plan.optional.tolist() == [True, False, True, False, True]
    assert plan.contexts([True, True, False, True, False], "sil") == ("sil", "a", "b")


def test_an_unknown_spelling_keeps_its_silences():
    labels = Labels(("x^x-sil+a=pau/K:1", "x^sil-a+pau=i/K:1", "sil^a-pau+i=x/K:1", "a^pau-i+x=x/K:1"), None)
    plan = PausePlan(labels)
    assert not plan.optional.any()
    assert plan.contexts([True] * 4) == labels.contexts


def test_the_report_keeps_every_name_as_text(tmp_path):
    names = ['"=2+2"', '"take one', "=1+1", " @sum", "tab\there", "plain", "-5"]
    result = AlignmentResult({}, {}, {}, dict.fromkeys(names, "why"))
    write_report(tmp_path / "report.tsv", result)
    with (tmp_path / "report.tsv").open(newline="") as file:
        read = [row["name"] for row in csv.DictReader(file, delimiter="\t")]
    assert read == ['"=2+2"', '"take one', "'=1+1", "' @sum", "tab\there", "plain", "-5"]
