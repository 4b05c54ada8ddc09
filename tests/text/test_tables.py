import csv
import json
from pathlib import Path

import pytest

from ldmtorch.errors import InputError
from ldmtorch.speech import read_prompts, read_transcripts
from ldmtorch.speech._transcripts.transcripts import find_transcripts, transcripts_for

A, B, C = "The kettle boiled over.", "Nobody saw it, or said so.", "We left at 10:30; it rained."
TEXTS = {"u1": A, "u2": B, "u3": C}
ROWS = [
    "{name}|{text}|anna",
    "{name}|{text}|Anna Maria Smith",
    "{name}|{text}|speaker_{n}|happy",
    "{name}|anna|{text}",
    "{name}|{n}|EN|{text}",
    "{name}|{text}|{n}.31",
    "{name}|{text}|{text}|anna",
    "{name}|{text}|{text} 1",
    "{name}\t0:0{n}.5\t{text}\t",
    "{text}|wavs/{name}.wav",
    "anna|{name}|{text}",
    "{n}|{name}|{text}",
    "{name}|mels/{name}.npy|{text}",
    "{name}:{text}",
    "{name}: {text}",
    "{name} | {text}",
    "{name} {text}",
    '{name} "{text}"',
    "{name}, {text}",
    "{name},{text},anna",
    "{name}, {text}, anna",
    '{name},"{text}", anna',
    '{name}, "{text}", anna',
    '{name};"{text}";{n},5',
    ';{name};"{text}"',
    "C:\\My corpus\\{name}.wav,{text}",
    '{{"audio_filepath": "a/{name}.wav", "duration": 2.{n}, "text": "{text}"}}',
]


def rows(form, texts=TEXTS):
    return "".join(
        form.format(name=name, text=text, n=n) + "\n" for n, (name, text) in enumerate(texts.items(), 1)
    )


@pytest.fixture
def table(tmp_path):
    def write(content):
        (tmp_path / "t.csv").write_text(content)
        return tmp_path / "t.csv"

    return write


def with_recordings(path, names):
    problems = []
    texts = transcripts_for({name: Path(f"{name}.wav") for name in names}, path, problems)
    InputError.raise_any(problems)
    return texts


@pytest.mark.parametrize(
    "content",
    [
        *map(rows, ROWS),
        "audio_path,text,speaker\n" + rows('{name}.wav,"{text}",anna'),
        "utt_id,text\n" + rows("{name},{text}"),
        "utt_id text\n" + rows("{name} {text}"),
        "Datei;Satz;Sprecher\n" + rows('{name};"{text}";anna'),
        "clip|who|words\n" + rows("{name}|anna|{text}"),
        ",id,text\n" + rows('{n},{name},"{text}"'),
        "id,text,notes\n" + rows('{name},"{text}",Take {n} was too loud.'),
        "id|normalized_text|text\n" + rows("{name}|{text}|{n}"),
        "client_id\tpath\tsentence_id\tsentence\tup_votes\n" + rows("f3\t{name}.mp3\ta{n}\t{text}\t2"),
        'Recording script,\n"Made on 3 May, 2020",\n,\nid,text\n' + rows('{name},"{text}"'),
        "Recording script, session 2\n\n" + rows("{name}|{text}"),
        "Recording script, session 2\n" + rows("{name},{text}"),
        "```csv\nid,text\n" + rows('{name},"{text}"') + "Total,\n```",
        json.dumps(TEXTS, indent=1),
        json.dumps([{"wav": f"{name}.wav", "sentence": text} for name, text in TEXTS.items()], indent=1),
        "Prompts\n" + rows('( {name} "{text}" )'),
        "id,text\n" + rows('{name},"{text}"').replace("saw it", "saw\n\n# it").replace("# ", ""),
        rows('{name}|"{text}"|anna').replace("boiled ", "boiled\n"),
        rows('{name},"{text}"').replace("saw it", "saw\nit"),
        ("id,text\n" + rows('{name},"{text}"')) * 2,
    ],
    ids=lambda content: content[:30],
)
def test_the_transcript_is_found(table, content):
    assert read_transcripts(table(content)) == TEXTS
    assert with_recordings(table(content), TEXTS) == TEXTS


@pytest.mark.parametrize("form", ["{name}.wav,{text}", "{name},{text}", "{name}:{text}", "{name}.wav {text}"])
def test_names_may_hold_spaces(table, form):
    texts = {"take 1": A, "take 2": B, "take 10": C}
    assert read_transcripts(table(rows(form, texts))) == texts


@pytest.mark.parametrize(
    "texts",
    [
        {"u1": A},
        {"u1": "cat", "u2": "dog", "u3": "text"},
        {"intro": "Hello there.", "u2": B, "u3": C},
        {"u1": "今日は晴れです。", "u2": "明日は雨です。"},
        {"1": "the kettle boiled", "2": "nobody saw it"},
        {"red": "Red is first", "green": "Green is next", "blue": "Blue is last"},
    ],
    ids=lambda _: "",
)
def test_other_kinds_of_text_are_not_taken_for_the_speaker(table, texts):
    assert read_transcripts(table(rows("{name}|{text}|anna", texts))) == texts


def test_the_recordings_tell_which_column_names_them(table):
    texts = {"red": A, "green": B, "blue": C}
    path = table("Nr|Farbe|Satz\n" + rows("take{n}|{name}|{text}", texts))
    assert with_recordings(path, texts) == texts
    assert find_transcripts(path, [(name,) for name in texts], []).column == "column 3 ('Satz')"


@pytest.mark.parametrize(
    "content",
    [
        "u1|The cat sat.|Die Katze sass.\nu2|A dog ran.|Ein Hund lief.\n",
        "u1|the cat sat|Too loud here.\nu2|a dog ran|Do this again.\n",
        "u1|cat|anna\nu2|dog|bob\n",
        "u1|cat|Anna Smith\nu2|dog|Anna Smith\n",
        "u1|Please call Stella.|anna\nu2|Please call Stella.|bob\n",
    ],
)
def test_a_table_that_reads_two_ways_asks_for_a_header(table, content):
    with pytest.raises(InputError, match="column 2 or column 3 could be the transcript; add a header"):
        read_transcripts(table(content))
    assert read_transcripts(table("id|text|other\n" + content))["u1"] == content.split("|")[1]


@pytest.mark.parametrize(
    ("first", "message"),
    [
        ("u0|", ":1: the text of u0 is empty"),
        ("u0", ":1: expected a name"),
        ("u0 No bar here.", ":1: expected a name"),
        ("u0|A stray|bar", "column"),
        ("u1|Another text.", ":2: u1 already has a transcript"),
    ],
)
def test_a_bad_first_row_is_not_taken_for_a_title(table, first, message):
    path = table(first + "\n" + rows("{name}|{text}"))
    with pytest.raises(InputError, match=message):
        read_transcripts(path)
    assert with_recordings(path, ["u2", "u3"]) == {"u2": B, "u3": C}


@pytest.mark.parametrize(
    "content", [rows("{name}||anna"), rows("{name}|{n}.5"), "id|speaker\n" + rows("{name}|s{n}")]
)
def test_a_table_with_no_text_is_refused(table, content):
    with pytest.raises(InputError, match="no column looks like a transcript"):
        read_transcripts(table(content))


def test_folders_of_well_known_corpora(tmp_path):
    files = {
        "u1.lab": A,
        "u2.original.txt": "x",
        "u2.normalized.txt": B,
        "7.trans.txt": f"u3 {C}",
        "README.txt": "x",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "aligned").mkdir()
    (tmp_path / "aligned/u2.lab").write_text("0 50000 a\n50000 90000 b\n")
    assert read_transcripts(tmp_path) == TEXTS
    (tmp_path / "u1.lab").write_text("0 50000 a\n50000 90000 b\n")
    with pytest.raises(InputError, match=r"u1\.lab: holds the labels of phones"):
        read_transcripts(tmp_path)


@pytest.mark.parametrize(
    "form", ['( {name} "{text}" )', "{name}|{text}", "{name},{text}", "{name} {text}", "{name}: {text}"]
)
def test_prompts_with_names(table, form):
    assert read_prompts(str(table(rows(form)))) == TEXTS


@pytest.mark.parametrize(
    "lines",
    [
        [A, B, C],
        ["Well, no.", "Yes, sir."],
        ["Anna: hello.", "Bob: goodbye."],
        ["1984 was long.", "2001 was not."],
        ["B52 bombers flew.", "They landed."],
        ["cat", "dog"],
        ["\tIndented, it was.", "\tSo was this."],
    ],
)
def test_plain_lines_keep_their_first_words(table, lines):
    prompts = read_prompts(table("\n\n".join(lines)))
    assert prompts == {f"t_{n:03}": line.strip() for n, line in enumerate(lines, 1)}


def test_a_numbered_list_is_named_by_its_numbers(table):
    assert read_prompts(table(rows("{n}. {text}"))) == {"1": A, "2": B, "3": C}


@pytest.mark.parametrize("path", ["missing.txt", "./missing", "/no/such", "data/my prompts.csv", "C:\\a\\b"])
def test_a_mistyped_path_is_not_read_out(path):
    with pytest.raises(InputError, match="No such file"):
        read_prompts(path)


@pytest.mark.parametrize(
    "text", ["and/or", "24/7", "Open notes.txt", "example.com", "folder", "word " * 2000, "a\0b", ""]
)
def test_a_sentence_is_not_taken_for_a_path(text, tmp_path, monkeypatch):
    (tmp_path / "folder").mkdir()
    monkeypatch.chdir(tmp_path)
    assert read_prompts(text) == {"speech": text}


@pytest.mark.parametrize("separator", ["|", "\t", ";", " ", ","])
def test_rows_that_a_spreadsheet_quoted_whole(tmp_path, separator):
    texts = {"u1": "Yes, it rained.", "u2": "We left at noon.", "u3": 'She said "no", twice.'}
    with (tmp_path / "t.csv").open("w", newline="") as file:
        csv.writer(file).writerows([f"{name}{separator}{text}"] for name, text in texts.items())
    assert read_transcripts(tmp_path / "t.csv") == texts


@pytest.mark.parametrize("units", ["-|-|s", "||(seconds)", "[name]|[text]|[ms]", "str|str|float", "n/a||Hz"])
@pytest.mark.parametrize("header", ["id|text|duration", "Datei|Satz|Dauer"])
def test_a_row_of_units_is_passed_over(tmp_path, header, units):
    (tmp_path / "t.csv").write_text(f"{header}\n{units}\n" + rows("{name}|{text}|{n}.5"))
    assert read_transcripts(tmp_path / "t.csv") == TEXTS


def test_a_recording_is_never_taken_for_units(tmp_path):
    (tmp_path / "t.csv").write_text("id|text\ns|seconds\nu1|One.\n")
    assert transcripts_for({"s": Path("s.wav")}, tmp_path / "t.csv", []) == {"s": "seconds"}
