import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldmtorch.errors import InputError
from ldmtorch.speech import evaluate, word_errors, write_audio
from ldmtorch.speech._metrics.recognizer import load_recognizer
from ldmtorch.speech._metrics.words import spoken_words


@pytest.mark.parametrize(
    ("written", "spoken"),
    [
        ("\u201cDon\u2019t\u2014stop,\u201d said Dr. No.", "don't stop said doctor no"),
        ("3.14% of 1,200,015", "three point one four percent of one million two hundred thousand fifteen"),
        ("$5 for 1\u00bd cups at Ren\u00e9e\u02bcs", "five dollars for one and a half cups at Renees"),
        ("105 or 1,500 or 2001", "a hundred and five or fifteen hundred or two thousand and one"),
        ("in 1984, 250,000", "in one thousand nine hundred and eighty four, two hundred fifty thousand"),
        ("$2.50 in 1990-1995", "two dollars and fifty cents in 1990 to 1995"),
        ("the 1980s, '60s and 2000's", "the nineteen-eighties, sixties and two thousands"),
        ("-7.5, 0.5 and 007", "negative seven point five, point five and oh oh seven"),
        ("32GB at 10:05, 3x, 5km", "thirty-two gigabytes at ten oh five, three times, five kilometres"),
        ("Henry VIII, 1/3, the 101st", "Henry the 8th, a third, the one hundred and first"),
        ("the 100 days, the 100th, in 1066", "the hundred days, the hundredth, in ten sixty six"),
        ("between 200 and 300", "between two hundred and three hundred"),
        ("the 20th, 12th & 103rd", "the twentieth twelfth and one hundred third"),
        (
            "1900, 1984, 2001, 2024",
            "nineteen hundred nineteen eighty-four two thousand one twenty twenty-four",
        ),
    ],
)
def test_spelling_that_cannot_be_heard_is_no_error(written, spoken):
    assert spoken_words(written) == spoken_words(spoken)


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.text("abc", max_size=5), st.text("abc", max_size=5))
def test_word_errors_are_the_edit_distance(meant, heard):
    def distance(a, b):
        if not a or not b:
            return len(a) + len(b)
        return min(distance(a[1:], b) + 1, distance(a, b[1:]) + 1, distance(a[1:], b[1:]) + (a[0] != b[0]))

    assert word_errors(" ".join(meant), " ".join(heard)) == (distance(meant, heard), len(meant))


def test_word_error_rate_needs_no_reference(tmp_path):
    for name, seconds in (("a", 1), ("b", 2), ("c", 29)):
        write_audio(tmp_path / f"{name}.wav", np.zeros(seconds * 16000), 16000)
    text = {"a": "One cat.", "b": "Two dogs ran.", "c": "Three mice hid from it."}
    heard = {1: "1 cat", 2: "two frogs", 3: "one cat, two dogs ran", 29: "three mice hid from it"}

    def listen(**options):
        return evaluate(None, tmp_path, recognizer=lambda wave: heard[len(wave) // 16000], **options)

    assert listen(text=text)["wer"] == 20
    packed = listen(text=text, pack=True)
    assert (packed["wer"], [each["names"] for each in packed["passages"]]) == (0, [["a", "b"], ["c"]])
    with pytest.raises(InputError, match="no transcript for c"):
        listen(text={"a": "", "b": ""})


def test_a_missing_recogniser_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(InputError, match=r"pip install '\.\[asr\]'"):
        load_recognizer("any")


def test_spacing_is_no_error_but_another_number_is():
    assert word_errors("To-day, anyone can.", "today any one can") == (0, 4)
    assert word_errors("a cat and 21 dogs", "a cat and twenty two dogs") == (1, 6)


@pytest.mark.slow
def test_a_folder_that_is_no_whole_recogniser_gets_one_line(tmp_path, capfd):
    import transformers

    sizes = {f"{side}_{size}": 1 for side in ("encoder", "decoder") for size in ("layers", "attention_heads")}
    folders = {
        "absent": "no such folder",
        "empty": "has no config.json",
        "other": "a wav2vec2 model, not Whisper",
        "broken": "not a valid JSON",
        "untokenized": "tokenizer",
    }
    transformers.Wav2Vec2Config().save_pretrained(tmp_path / "other")
    transformers.WhisperConfig(d_model=8, **sizes).save_pretrained(tmp_path / "untokenized")
    transformers.WhisperFeatureExtractor().save_pretrained(tmp_path / "untokenized")
    for name in ("empty", "broken"):
        (tmp_path / name).mkdir()
    (tmp_path / "broken/config.json").write_text("{")
    capfd.readouterr()
    for name, cause in folders.items():
        with pytest.raises(InputError, match=rf"\A.*{name}: cannot load this recogniser \(.*{cause}.*\)\Z"):
            load_recognizer(str(tmp_path / name))
    assert capfd.readouterr().err == ""
