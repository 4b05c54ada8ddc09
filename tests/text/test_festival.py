import copy
import shutil
from pathlib import Path

import pytest

import ldmtorch
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech import (
    Festival,
    FrontEnd,
    Labels,
    QuestionSet,
    read_labels,
    read_transcripts,
    text_to_labels,
)
from ldmtorch.speech._text import festival as festival_module
from ldmtorch.speech._text.phone_sets import festival_phones

DEMO = Path(ldmtorch.__file__).parent / "_demo"


@pytest.fixture(scope="module")
def festival():
    with Festival() as process:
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


def test_a_festival_that_hangs_is_stopped(monkeypatch, tmp_path):
    program = tmp_path / "festival"
    program.write_text("#!/bin/sh\necho ldmtorch:ok\nsleep 100\n")
    program.chmod(0o755)
    monkeypatch.setattr(shutil, "which", lambda name: str(program))
    with Festival() as stuck:
        stuck.start()
        monkeypatch.setattr(festival_module, "_PATIENCE_SECONDS", 0.1)
        with pytest.raises(InputError, match="'hello': it gave no answer within"):
            stuck.labels("hello")


def test_a_fraction_is_spoken_as_its_words(festival):
    assert festival.labels("Add 1½ cups.") == festival.labels("Add one and a half cups.")


def test_dates_keep_the_labels_of_arctic(festival, corpora):
    texts = read_transcripts(corpora / "arctic_slt" / "txt.done.data")
    for name in (name for name, text in texts.items() if any(map(str.isdigit, text))):
        assert spoken(festival.labels(texts[name])) == spoken(
            read_labels(corpora / f"arctic_slt/labels/{name}.lab")
        )


PHONES = {"pau", "m", "ih", "s", "t", "er", "th", "z", "n", "dh", "ax", "ae", "d", "k", "ah", "p"}
NO_QUESTIONS = QuestionSet.from_text("QS a {-a+}")


@pytest.fixture
def front_end(festival, monkeypatch):
    monkeypatch.setattr("ldmtorch.speech._text.front_end.Festival", lambda: festival)
    return lambda phones=PHONES, questions=NO_QUESTIONS: FrontEnd(questions, phones)


def test_a_long_text_is_labelled_by_sentence_in_the_voices_spelling(front_end):
    label = front_end(PHONES | {"sil"}).labels
    one = label("Mr. Smith is in the sand.")
    assert label("Mr. Smith is in the sand. " * 13).contexts == one.contexts * 13
    assert one.phones[0] == one.phones[-1] == "sil" and one.contexts[2].startswith("sil^m-ih+s")


def test_each_sentence_of_a_transcript_ends_in_a_pause(festival):
    one, two = festival.labels("Go!"), festival.labels("Dr. Smith is in.")
    assert festival.labels("Go! Dr. Smith is in.").contexts == one.contexts + two.contexts
    assert "r pau s" not in " ".join(two.phones)
    assert "s pau ih n" in " ".join(festival.labels("This…in the sand").phones)


def test_ssml_gives_words_breaks_and_phones(front_end):
    ssml = """<speak>The <phoneme ph="\u02c8k\u028cps">dog</phoneme>'s in <break time="1.5s"/> the
        <break strength="none"/> <phoneme alphabet="x-arpabet" ph="M AE1 T">caf\u00e9</phoneme>.</speak>"""
    ((labels, words, silences),) = front_end().sentences(ssml)
    said = [(text, " ".join(labels.phones[first:end])) for text, first, end in words]
    assert said == [
        ("The", "dh ax"),
        ("dog's", "k ah p s ax z"),
        ("in", "ih n"),
        ("the", "dh ax"),
        ("café", "m ae t"),
    ]
    assert silences == {words[2].end: 1.5} and labels.phones[words[2].end] == "pau"
    assert "/B:1-" in labels.contexts[words[1].start]


@pytest.mark.parametrize("phones", ["k) (9", 'k \\" t', "\u02c8"])
def test_given_phones_are_only_phones(front_end, phones):
    with pytest.raises(InputError, match=r"the phones .* no sound"):
        front_end().labels(f"<speak><phoneme ph='{phones}'>cat</phoneme></speak>")


def test_a_given_phone_that_english_lacks_becomes_its_nearest(front_end):
    with pytest.warns(InputWarning, match="English has no phone 'q'; 'k' is said"):
        assert spoken(front_end().labels("<speak><phoneme ph='q\u00e6t'>qat</phoneme></speak>")) == "k ae t"


@pytest.mark.parametrize(
    ("ipa", "names"),
    [
        ("\u02c8ke\u026amb\u0279\u026ad\u0361\u0292", "k ey1 m b r ih0 jh"),
        ("b\u025c\u02d0tn\u0329", "b er1 t ax0 n"),
    ],
)
def test_ipa_becomes_festivals_phones(ipa, names):
    assert festival_phones(ipa) == names.split()


def test_a_sentence_with_nothing_to_read_is_passed_over(front_end):
    with pytest.warns(InputWarning, match="left '猫' out"):
        assert front_end().labels("The cat. 猫。") == front_end().labels("The cat.")


def test_bare_phones_get_their_neighbours(front_end):
    phones = ["pau", "k", "ae", "t", "pau"]
    assert front_end().labels(Labels(phones)) == Labels.from_phones(phones)


@pytest.mark.parametrize("gap", ["\n\n", "\r\n \r\n\r\n", "\n\n* * *\n\n"])
def test_a_blank_line_is_a_pause_and_a_line_break_is_none(festival, front_end, gap):
    assert " ".join(front_end().labels(f"The cat{gap}sat").phones) == "pau dh ax k ae t pau pau s ae t pau"
    assert "t pau" in " ".join(festival.labels(f"The cat{gap}Sat down").phones)
    assert front_end().labels("The cat\nsat") == front_end().labels("The cat sat")


@pytest.mark.parametrize(
    ("file", "mark"),
    [("questions_qst001.hed", "^"), ("questions_qst001_at.hed", "@"), ("questions-radio_dnn_416.hed", "@")],
)
def test_text_gets_the_spelling_of_the_voices_labels(front_end, corpora, file, mark):
    folder = corpora / "arctic_slt" / ("labels" if mark == "@" else "labels_hts_spelling")
    derived = QuestionSet.derive(
        [each for n in (1, 2) for each in read_labels(folder / f"arctic_a000{n}.lab").contexts]
    )
    for questions in (QuestionSet.read(corpora / "questions" / file), derived):
        assert f"/H:2=2{mark}1=1|" in front_end(questions=questions).labels("The cat.").contexts[1]


@pytest.mark.parametrize(
    "expected",
    [
        "sil DH AH0 K AH1 P sil",
        "sil DH AH K AH P sil",
        "sil dh ah0 k ah2 p sil",
    ],
)
def test_text_is_mapped_to_arpabet(front_end, expected):
    labels = front_end(expected.split()).labels("The cup.")
    heads = [context.partition("@")[0] + "@x_x" for context in labels.contexts]
    assert Labels(heads) == Labels.from_phones(expected.split())


def test_another_phone_set_is_named_as_the_cause(front_end):
    with pytest.raises(InputError, match=r"another phone set \(with 'a', .*give it labels"):
        front_end(["sil", "a", "i", "u", "k", "s", "t", "N"]).labels("cat")
    with pytest.raises(InputError, match="unknown phone 'ao', 'g'"):
        front_end().labels("dog")
