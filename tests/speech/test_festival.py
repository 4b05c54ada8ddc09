import copy
import shutil
from pathlib import Path

import pytest

import ldmtorch
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech import Festival, read_labels, read_transcripts, text_to_labels

DEMO = Path(ldmtorch.__file__).parent / "_demo"


@pytest.fixture(scope="module")
def festival():
    with Festival() as process:
        try:
            process.start()
        except InputError as error:
            pytest.skip(str(error))
        yield process


def spoken(labels):
    return " ".join(phone for phone in labels.phones if phone != "pau")


def test_the_demo_labels_are_those_of_its_text(festival):
    texts = dict(list(read_transcripts(DEMO / "txt.done.data").items())[:8])
    for name, labels in zip(texts, text_to_labels(list(texts.values())), strict=True):
        assert labels.durations is None
        assert labels.contexts == read_labels(DEMO / "labels" / f"{name}.lab").contexts


def test_labels_match_the_arctic_labels(festival, corpora):
    texts = read_transcripts(corpora / "arctic_slt" / "txt.done.data")
    same = []
    for name in list(texts)[:20]:
        given = read_labels(corpora / "arctic_slt" / "labels" / f"{name}.lab")
        # The speaker's pauses change the neighbouring phones, so those are left out.
        found, given = (
            [label.partition("@")[2] for label in labels.contexts if "-pau+" not in label]
            for labels in (festival.labels(texts[name]), given)
        )
        same.append(found == given)
    assert sum(same) >= 15


@pytest.mark.parametrize(
    "text",
    ['say "cat" dog', 'cat" dog', "cat \\ dog\\", 'cat \\" dog', "cat)) (dog", "cat; %s 'dog", "cat\n\0dog"],
)
def test_punctuation_is_only_text(festival, text):
    phones = spoken(festival.labels(text))
    assert "k ae t" in phones
    assert "d ao g" in phones
    assert spoken(festival.labels("cat")) == "k ae t"


def test_text_that_looks_like_code_is_spoken(festival):
    assert "k w ih t" in spoken(festival.labels('stop")) (quit) ("'))


def test_typography_is_read_as_its_plain_form(festival):
    fancy, plain = (
        "\u201cIt\u2019s a caf\u00e9\u201d \u2014 \ufb01ne, \u20ac5",
        '"It\'s a cafe", fine, 5 euros',
    )
    assert festival.labels(fancy).contexts == festival.labels(plain).contexts
    with pytest.warns(InputWarning, match="left '猫' out"):
        assert spoken(festival.labels("cat 猫")) == "k ae t"


def test_texts_with_nothing_to_say_are_all_named(festival):
    with pytest.raises(InputError) as caught:
        text_to_labels([" ", "fine", "?!", "word " * 500])
    assert caught.value.problems[:2] == (
        "text 1: the text is empty",
        "text 3: the text '?!' has no English words to speak",
    )
    assert "text 4" in caught.value.problems[2]


def test_a_closed_or_copied_festival_starts_again(festival):
    festival.close()
    assert spoken(festival.labels("cat")) == "k ae t"
    with copy.deepcopy(festival) as other:
        assert spoken(other.labels("cat")) == "k ae t"


def test_a_missing_festival_gives_the_install_command(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    with pytest.raises(InputError, match="apt-get install festival festvox-us-slt-hts"):
        text_to_labels(["hello"])


def test_a_festival_with_no_voice_gives_the_install_command(monkeypatch, tmp_path):
    program = tmp_path / "festival"
    program.write_text("#!/bin/sh\necho 'SIOD ERROR: unbound variable' >&2\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match=r"unbound variable.*festvox-us-slt-hts"):
        text_to_labels(["hello"])
