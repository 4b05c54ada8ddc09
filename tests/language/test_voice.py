"""From recordings and their text to a voice that reads. The English demo stands in for every language."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

from ldmtorch import Voice
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech import Corpus, evaluate, write_audio
from ldmtorch.training import fit
from ldmtorch.training._adaptation import adapt_corpus
from ldmtorch.voice import export, prepare
from tests import tiny

pytestmark = pytest.mark.filterwarnings("ignore::ldmtorch.errors.InputWarning")


@pytest.fixture(scope="module")
def prepared(recordings, tiny_corpus, tmp_path_factory):
    def run(**options):
        options = {"text": recordings / "txt.done.data", "validation": 1, "test": 1, "jobs": 1} | options
        out = tmp_path_factory.mktemp("language") / "corpus"
        return prepare(recordings / "wav", out=out, features=tiny_corpus, subphones="equal", **options)

    return run


@pytest.fixture(scope="module")
def english(prepared, tmp_path_factory):
    """A run on espeak-ng's English, with a lexicon that is gone by the time it speaks."""
    folder = tmp_path_factory.mktemp("english")
    (folder / "lexicon").write_text("THE  DH AH0\nXYZ  S IY1 T\n")
    corpus = prepared(language="en-US", lexicon=folder / "lexicon")
    (folder / "lexicon").unlink()
    (folder / "tiny.yaml").write_text(json.dumps(tiny.config(epochs=1)))
    return corpus, fit(folder / "tiny.yaml", corpus.root, folder / "run").root


def test_the_voice_keeps_its_front_end(english, monkeypatch):
    corpus, run = english
    monkeypatch.setenv("PATH", "")
    voice = Voice.load(run)
    assert voice.language == corpus.language
    assert (voice.language.code, voice.language.phonemizer[:11]) == ("en-us", "espeak-ng 1")
    assert voice.timed_labels("xyz").phones == ("sil", "s", "iː", "t", "sil")
    assert json.loads((corpus.root / "corpus.json").read_text())["format_version"] == 2


@pytest.mark.slow
def test_its_export_reads_without_torch_or_festival(english, tmp_path):
    path = export(english[1], tmp_path / "voice.onnx")
    program = (
        "import sys; sys.modules['torch'] = None; from ldmtorch.voice import ExportedVoice;"
        "print(ascii(ExportedVoice.load(sys.argv[1]).timed_labels('xyz').phones))"
    )
    said = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True, check=True)
    assert said.stdout.strip() == ascii(("sil", "s", "iː", "t", "sil"))


def test_another_language_starts_from_it(english, prepared, tiny_corpus, tmp_path):
    with pytest.warns(InputWarning, match="look like the language 'en'.*--language de"):
        german = prepared(language="de")
    assert german.questions == english[0].questions and set(german.phones) - set(english[0].phones)
    quiet = {"trainer.enable_progress_bar": False}
    voice = fit(None, german.root, tmp_path / "run", init_from=english[1], overrides=quiet).voice()
    assert voice.language.code == "de" and not voice.language.lexicon
    assert np.isfinite(voice.speak("Es ist 3 Uhr.")).all()
    with pytest.raises(InputError, match="prepare both with it"):
        adapt_corpus(Corpus(tiny_corpus), voice)


def test_without_festival_english_is_espeaks(english, prepared, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    with pytest.warns(
        InputWarning, match="Festival .* not installed, so espeak-ng reads the text as English"
    ):
        assert prepared().language.code == "en-us"


def test_a_language_does_not_go_with_other_labels(prepared, recordings):
    with pytest.raises(InputError, match="--language and --lexicon go with --text"):
        prepared(text=None, labels=recordings / "labels", language="de")


@pytest.mark.parametrize(
    ("language", "text", "heard", "cer", "wer"),
    [
        ("de", "„Groß-Gerau“ ist schön.", "gross Gerau ist schon", 100 / 18, 25),
        ("cmn", "你好，世界。", "你好世间", 25, 25),
        ("ar", "كَتَبَ ٣", "كتب 3", 0, 0),
        (None, "2 cats", "two bats", 100 / 7, 50),
    ],
)
def test_character_errors(tmp_path, language, text, heard, cer, wer):
    write_audio(tmp_path / "a.wav", np.zeros(1600), 16000)
    scores = evaluate(None, tmp_path, text={"a": text}, language=language, recognizer=lambda wave: heard)
    assert (scores["cer"], scores["wer"]) == pytest.approx((cer, wer))
