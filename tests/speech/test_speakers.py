import json

import numpy as np
import pytest
import soundfile

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech import Corpus, build_corpus
from ldmtorch.speech._corpus import writer
from ldmtorch.speech._transcripts.transcripts import find_transcripts
from tests.speech.signals import label_text, vowel

pytestmark = pytest.mark.filterwarnings("error::ldmtorch.errors.InputWarning")

PITCHES = {"low": 100, "high": 240}


def write(folder, pitches=PITCHES, path="{speaker}/u{index}", count=4, same_words=True):
    for number, (speaker, f0) in enumerate(pitches.items()):
        for index in range(count):
            name = path.format(speaker=speaker, index=index)
            for kind in ("wav", "labels"):
                (folder / kind / name).parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(folder / f"wav/{name}.wav", vowel(f0=f0 + index), 16000)
            phones = ("sil", "aeiou"[index], "b" if same_words else "bd"[number], "sil")
            (folder / f"labels/{name}.lab").write_text(label_text(phones))
    return folder


def build(folder, out="corpus", **options):
    return build_corpus(folder / "wav", folder / "labels", folder / out, jobs=1, **options)


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    folder = write(tmp_path_factory.mktemp("two"))
    return folder, build(folder, speakers=True, validation=1, test=1)


def test_each_speaker_is_prepared_as_if_alone(two, tmp_path):
    folder, corpus = two
    assert corpus.speakers == ("high", "low")
    assert corpus.splits["test"] == ["high_u3", "low_u3"]
    for speaker in PITCHES:
        alone = build_corpus(
            folder / "wav" / speaker, folder / "labels" / speaker, tmp_path / speaker, validation=1, test=1
        )
        part = corpus.for_speaker(speaker)
        assert part.settings == alone.settings != corpus.settings
        assert part.splits == {key: [f"{speaker}_{n}" for n in names] for key, names in alone.splits.items()}
        for field in ("feature_mean", "feature_std", "gv_mean", "gv_variance"):
            np.testing.assert_array_equal(getattr(part.statistics, field), getattr(alone.statistics, field))
        assert corpus[f"{speaker}_u0"].speaker == speaker
        assert f"speaker {speaker}: 4 utterances (2 train, 1 validation, 1 test)" in corpus.summary()
        assert json.loads((alone.root / "corpus.json").read_text())["format_version"] == 1
    assert json.loads((corpus.root / "corpus.json").read_text())["format_version"] == 2
    with pytest.raises(InputError, match="no speaker 'mid'; its speakers are high, low"):
        corpus.for_speaker("mid")


def test_analyses_are_kept_and_lent_by_speaker(two, tmp_path, monkeypatch):
    folder, corpus = two
    monkeypatch.setattr(writer, "analyze", None)
    written = (corpus.root / "corpus.json").stat().st_mtime_ns
    build(folder, speakers=True, validation=1, test=1)
    assert (corpus.root / "corpus.json").stat().st_mtime_ns == written

    (tmp_path / "list").write_text("low/u0\nlow/u1\nlow/u2\n")
    for speakers in (True, False):
        out = tmp_path / str(speakers)
        one = build(folder, out, speakers=speakers, features=corpus.root, file_list=tmp_path / "list")
        assert one.speakers == ("low",) * speakers and one.settings == corpus.for_speaker("low").settings

    (tmp_path / "test").write_text("u1\n")
    shared = build(folder, tmp_path / "c", speakers=True, features=corpus.root, test=tmp_path / "test")
    assert shared.splits["test"] == ["high_u1", "low_u1"]


@pytest.mark.parametrize(
    ("layout", "sign"),
    [
        ({"same_words": False}, "subfolders low and high speak at 10. and 24. Hz"),
        ({"pitches": {"plain": 120, "lombard": 125}}, "subfolders lombard and plain read the same sentences"),
        ({"path": "{speaker}{index}"}, "groups at 10. and 24. Hz"),
    ],
)
def test_pooled_speakers_draw_a_warning(tmp_path, layout, sign):
    with pytest.warns(InputWarning, match=f"several speakers.*{sign}.*--speakers"):
        build(write(tmp_path, **layout), f0_range=(70, 400))


def test_styles_under_one_name_in_the_table_draw_a_warning_despite_the_flag(tmp_path):
    write(tmp_path, {"plain": 120, "lombard": 125})
    (tmp_path / "table").write_text(
        "id|speaker|text\n" + "".join(f"u{n}|nick|{'aeio'[n]}b\n" for n in range(4))
    )
    options = {"text": tmp_path / "table", "language": "letters", "f0_range": (70, 400), "speakers": True}
    with pytest.warns(InputWarning, match="lombard and plain read the same sentences.*found only nick"):
        build_corpus(tmp_path / "wav", None, tmp_path / "corpus", align=as_drafted, **options)


def as_drafted(draft):
    return {name: draft[name].labels for name in draft}


def test_a_sentence_that_one_speaker_holds_out_and_another_trains_on_draws_a_warning(two, tmp_path):
    (tmp_path / "list").write_text("high/u0\nhigh/u1\nlow/u0\nlow/u1\nlow/u2\n")
    options = {"features": two[1].root, "file_list": tmp_path / "list", "validation": 0, "test": 1}
    with pytest.warns(InputWarning, match=r"1 of the 2 held-out utterances \(high_u1 is low_u1\)"):
        build(two[0], tmp_path / "corpus", speakers=True, **options)


def test_chapters_of_one_reader_draw_none(tmp_path):
    corpus = build(write(tmp_path, {"ch1": 120, "ch2": 130}, same_words=False), f0_range=(70, 400))
    assert Corpus(corpus.root).speakers == () and corpus["ch1_u0"].speaker is None


def test_the_speaker_is_the_first_folder_that_differs(tmp_path):
    write(tmp_path, path="train/{speaker}/chapter{index}/{speaker}{index}", count=1)
    assert build(tmp_path, speakers=True, f0_range=(70, 400)).speakers == ("high", "low")


def test_what_cannot_be_told_or_split_is_refused(two, tmp_path):
    with pytest.raises(InputError, match="--speakers needs a subfolder for each speaker"):
        build(write(tmp_path, path="{speaker}{index}", count=1), speakers=True)
    with pytest.raises(InputError, match="speaker high: 2 validation and 2 test utterances leave none"):
        build(two[0], tmp_path / "c", speakers=True, validation=2, test=2)


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("id|Speaker|text\na1|ann|Go on.\na2|bob|Stop it.", {"a1": "ann", "a2": "bob"}),
        ("id|speaker|text\na1|ANN.|Go.\na2|ann|No.\na3|ann|Yes.", {"a1": "ann", "a2": "ann", "a3": "ann"}),
        ("id,text,style\na1,Go on.,plain\na2,Stop it.,loud", {"a1": "plain", "a2": "loud"}),
        ("id|speaker|style|text\na1|n|plain|Go on.\na2|n|loud|Stop it.", {"a1": "plain", "a2": "loud"}),
        ("id|speaker|style|text\na1|m|plain|Go on.\na2|n|loud|Stop it.", {"a1": "m_plain", "a2": "n_loud"}),
        ("id|speaker_id|text\na1|ann|Go on.\na1|bob|Go on.", {"ann_a1": "ann", "bob_a1": "bob"}),
        (
            '{"id": "a1", "speaker": 0, "text": "Go."}\n{"id": "a2", "speaker": 1, "text": "No."}',
            {"a1": "0", "a2": "1"},
        ),
    ],
)
def test_tables_name_speakers_and_styles(tmp_path, table, expected):
    (tmp_path / "table").write_text(table)
    entries = find_transcripts(tmp_path / "table", (), []).entries
    assert {name: each.speaker for name, each in entries.items()} == expected


@pytest.mark.parametrize(
    ("table", "low"),
    [
        ("u2|Not this.\nu3|Go on.", "Go on."),
        ("high/u3|Go on.\nlow/u3|Stop it.", "Stop it."),
        ("high_u3|Go on.\nlow_u3|Stop it.", "Stop it."),
        ("id|speaker|text\nu3|high|Go on.\nu3|low|Stop it.", "Stop it."),
    ],
)
def test_each_speakers_transcripts_are_found_for_scoring(two, tmp_path, table, low):
    (tmp_path / "table").write_text(table)
    assert two[1].transcripts(tmp_path / "table", "test") == {"high_u3": "Go on.", "low_u3": low}
