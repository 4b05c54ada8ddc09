"""Corpora as they are published, through `build_corpus`. The aligner is stood in for, and so is Festival."""

import sys

import pytest
import soundfile

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech import Corpus, Labels, build_corpus
from tests.speech.signals import label_text, vowel

pytestmark = pytest.mark.filterwarnings("error::ldmtorch.errors.InputWarning")


@pytest.fixture
def prepare(tmp_path, monkeypatch):
    """Writes recordings and text files, and gives the letters that each utterance came to say."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ldmtorch.speech.Festival.start", lambda self: None)
    monkeypatch.setattr("ldmtorch.speech.Festival.labels", lambda self, text: Labels.from_phones(list(text)))

    def run(recordings, files, *, seconds=0.1, rate=16000, **options):
        for name in [*recordings.split(), *files]:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        for name in recordings.split():
            soundfile.write(name, vowel(seconds, rate=rate), rate)
        for name, content in files.items():
            (tmp_path / name).write_text(content)
        options = {"labels": None, "validation": 0, "test": 0, "f0_range": (80, 300)} | options
        corpus = build_corpus(
            "wav", out="out", align=lambda c: {name: c[name].labels for name in c}, **options
        )
        return {name: "".join(corpus[name].labels.phones) for name in corpus}

    return run


@pytest.mark.parametrize(
    ("recordings", "files", "text", "expected"),
    [
        ("wav/s/1.wav wav/s/2.wav", {"wav/s/1.lab": "a", "wav/s/2.lab": "b"}, "wav", {"1": "a", "2": "b"}),
        (
            "wav/7/7_1.wav",
            {
                "wav/7/7_1.original.txt": "x",
                "wav/7/7_1.normalized.txt": "a",
                "wav/7/7.trans.tsv": "7_1\tx\ta",
            },
            "wav",
            {"7_1": "a"},
        ),
        ("wav/p/p_1_mic1.flac wav/p/p_1_mic2.flac", {"txt/p/p_1.txt": "a"}, "txt", {"p_1_mic1": "a"}),
        ("wav/x/1.wav wav/y/1.wav", {"t": "wavs/y/1.wav|b\nwavs/x/1.wav|a"}, "t", {"x_1": "a", "y_1": "b"}),
        (
            "wav/x/1.wav wav/y/1.wav",
            {"wav/x/1.txt": "a", "wav/y/1.txt": "b"},
            "wav",
            {"x_1": "a", "y_1": "b"},
        ),
    ],
    ids=["MFA", "LibriTTS", "VCTK", "chapters", "chapters beside"],
)
def test_layouts_need_no_renaming(prepare, recordings, files, text, expected):
    assert prepare(recordings, files, text=text) == expected


def test_lists_and_master_label_files_name_folders_and_microphones(prepare):
    files = {
        "all.mlf": '#!MLF!#\n"*/x/1.lab"\na\n.\n"*/y/1.lab"\nb\n.\n"*/y/2.lab"\nc\n.\n',
        "ids": "y/2_mic2\nx_1",
    }
    recordings = "wav/x/1.wav wav/y/1.wav wav/y/2_mic1.wav wav/y/2_mic2.wav"
    assert prepare(recordings, files, labels="all.mlf", file_list="ids") == {"y_2_mic2": "c", "x_1": "a"}


def test_a_name_that_fits_two_recordings_is_not_guessed(prepare):
    with pytest.raises(InputError, match="it fits both x_1 and y_1"):
        prepare("wav/x/1.wav wav/y/1.wav wav/y/2.wav", {"t": "1|a\n2|b"}, text="t")


def test_when_nothing_pairs_a_name_of_each_side_is_shown(prepare):
    with pytest.raises(InputError, match=r"v1 \(transcript in t\), u1 \(recording in wav\)"):
        prepare("wav/u1.wav", {"t": "v1|a"}, text="t")


@pytest.mark.parametrize(
    ("files", "source"),
    [
        ({"t": "u1|a\nu2|\nu3|b\nu3|c\nu4 d\nu5|e\n|f"}, {"text": "t"}),
        ({"t": '( u1 "a" )\n( u2 "cut\nwhat\n( u5 "e" )'}, {"text": "t"}),
        ({"t/u1.txt": "a", "t/u2.txt": "", "t/u3.txt": "\0\0\0\0"}, {"text": "t"}),
        (
            {"l/u1.lab": "a", "l/u2.lab": "1 2", "l/u3.lab": "b", "l/u3.rec": "1 2", "l/x.mlf": "?"},
            {"labels": "l"},
        ),
        ({"m.mlf": '#!MLF!#\n"u2" -> "x"\nb\n.\n"u1"\na\n.\n"u3"\n.\n"u4"\nd'}, {"labels": "m.mlf"}),
    ],
    ids=["table", "prompts", "folder", "labels", "master label file"],
)
def test_every_kind_of_problem_can_be_skipped_or_left_off_the_list(prepare, files, source):
    recordings, files = "wav/u1.wav wav/u2.wav wav/u2.flac wav/u4.wav", files | {"ids": "u1"}
    with pytest.raises(InputError):
        prepare(recordings, files, **source)
    assert prepare(recordings, files, **source, file_list="ids") == {"u1": "a"}
    with pytest.warns(InputWarning, match="left out"):
        assert prepare(recordings, files, **source, skip_invalid=True) == {"u1": "a"}


def test_a_thousand_problems_take_a_few_lines(prepare):
    files = {"t": "".join(f"u{n}|a\n" for n in range(1001))}
    with pytest.raises(InputError) as caught:
        prepare("wav/u0.wav", files, text="t")
    assert caught.value.problems[5:] == ("and 995 more like the line above",)
    with pytest.warns(InputWarning) as warned:
        prepare("wav/u0.wav", files, text="t", skip_invalid=True)
    assert len(warned) == 6


def test_the_column_is_told_and_a_short_text_draws_a_warning(prepare):
    with pytest.warns(
        InputWarning, match=r"t:3: the transcript is too short for .*: 2 phones in 1\.\d s"
    ) as warned:
        prepare(
            "wav/u1.wav wav/u2.wav",
            {"t": "id|who|text\nu1|x|abcdefghijklmno\nu2|x|ab"},
            text="t",
            seconds=1.3,
        )
    assert len(warned) == 1
    assert "the transcripts were taken from column 3 ('text')" in Corpus("out").summary()


def test_times_do_not_matter_where_all_will_be_aligned(prepare):
    files = {"l/u1.lab": "0 900000 a\n0 900000 b\n", "l/u2.lab": label_text(["c"], [999])}
    with pytest.raises(InputError, match="shares the times of the line before"):
        prepare("wav/u1.wav wav/u2.wav", files, labels="l")
    assert prepare("", {}, labels="l", times=False) == {"u1": "ab", "u2": "c"}
    assert prepare("wav/u3.wav", {"l/u3.lab": "0 0 d\n"}, labels="l") == {"u1": "ab", "u2": "c", "u3": "d"}


def test_the_resampler_is_recorded_and_two_are_never_mixed(prepare, monkeypatch):
    def made(**options):
        prepare("wav/u1.wav", {"t": "u1|a"}, text="t", rate=48000, method="none", **options)
        return Corpus("out").resampler, Corpus("out").fingerprint

    assert made()[0] is None
    first = made(sample_rate=16000)
    monkeypatch.setitem(sys.modules, "torchaudio.functional", None)
    second = made(sample_rate=16000)
    assert (first[0], second[0], first[1] != second[1]) == ("torchaudio", "soxr", True)
    assert "16000 Hz, resampled by soxr" in Corpus("out").summary()


@pytest.mark.parametrize("mark", "@^")
def test_transcripts_are_labelled_in_the_spelling_of_the_questions(prepare, monkeypatch, mark):
    monkeypatch.setattr("ldmtorch.speech.Festival.labels", lambda self, text: Labels(("x-a+x/H:7=5@1=2|0",)))
    prepare("wav/u1.wav", {"t": "u1|a", "q.hed": f"QS first {{*{mark}1=*}}"}, text="t", questions="q.hed")
    assert Corpus("out")["u1"].answers.tolist() == [[1]]
