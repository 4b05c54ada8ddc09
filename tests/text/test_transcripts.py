import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldmtorch.errors import InputError
from ldmtorch.speech import read_transcripts

TEXTS = {"a1": 'He said, "stop".', "a2": "Two (or more)"}
LAYOUTS = {
    "arctic": '( a1 "He said, \\"stop\\"." )\n(a2 "Two (or more)")\n',
    "arctic with bare quotes": '; prompts\n( a1 "He said, "stop"." )\n( a2 "Two (or more)" )',
    "ljspeech": 'a1|He said, "stop".|\na2|2 (or more)|Two (or more)\n',
    "paths and speakers": 'wavs/a1.wav|He said, "stop".|0\nwavs\\a2.WAV|Two (or more)|0\n',
    "tabs": 'a1\tHe said, "stop".\n\n  a2\tTwo  (or more) \n',
    "spaces": 'a1 He said, "stop".\na2 Two (or more)\n',
    "commas": 'a1,He said, "stop".\na2,Two (or more)\n',
    "semicolons": 'sep=;\n id ; text\n"a1";"He said, ""stop""."\n;\na2;Two (or more)\n',
    "ljspeech saved with commas": 'a1,x,"He said, ""stop""."\na2,2 (or more),Two (or more)\n',
    "ljspeech saved with quotes": 'a1|x|"He said, ""stop""."|\n|||\n"a2"|2 (or more)|"Two (or more)"|\n',
    "spreadsheet": 'speaker,File name,Text\nx,a1.wav,"He said, ""stop""."\nx,a2.wav,Two (or more)\n',
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_every_layout_gives_the_same_texts(tmp_path, layout, encoding, newline):
    (tmp_path / "list").write_text(LAYOUTS[layout], encoding=encoding, newline=newline)
    assert read_transcripts(tmp_path / "list") == TEXTS


def test_a_folder_has_one_file_for_each_recording(tmp_path):
    (tmp_path / "a1.txt").write_text('He said,\n"stop".\n')
    (tmp_path / "a2.TXT").write_text("Two (or more)")
    (tmp_path / "._a1.txt").write_bytes(b"\0\5\26\7")
    (tmp_path / "a1.wav").write_bytes(b"RIFF")
    assert read_transcripts(tmp_path) == TEXTS


def test_an_unbalanced_quote_stays_on_its_line(tmp_path):
    (tmp_path / "metadata.csv").write_text('a1|"It began|"It began\na2|and ended."|and ended."\n')
    assert read_transcripts(tmp_path / "metadata.csv") == {"a1": '"It began', "a2": 'and ended."'}


def test_all_problems_are_listed_by_line(tmp_path):
    path = tmp_path / "txt.done.data"
    path.write_text('( a "one" )\n( b "" )\n( c "cut off\n( a "again" )\n( d "x" ) ( e "y" )')
    with pytest.raises(InputError) as caught:
        read_transcripts(path)
    assert [problem.removeprefix(str(path))[:28] for problem in caught.value.problems] == [
        ":2: the text of b is empty",
        ':3: expected ( name "text" )',
        ":4: a already has a transcri",
        ':5: expected ( name "text" )',
    ]


def test_nothing_to_read_is_named(tmp_path):
    with pytest.raises(InputError, match=r"no transcript files"):
        read_transcripts(tmp_path)
    with pytest.raises(InputError, match="absent: No such file"):
        read_transcripts(tmp_path / "absent")
    (tmp_path / "empty").write_text("\n")
    with pytest.raises(InputError, match="empty: no transcripts"):
        read_transcripts(tmp_path / "empty")


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(text=st.text('ab "\\();|#é', min_size=1).filter(str.strip))
def test_any_escaped_prompt_is_read_back(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "prompt.data"
    path.write_text('( a "{}" )'.format(text.replace("\\", "\\\\").replace('"', '\\"')), encoding="utf-8")
    assert read_transcripts(path) == {"a": " ".join(text.split())}


def test_real_corpora(corpora):
    arctic = read_transcripts(corpora / "arctic_slt" / "txt.done.data")
    assert (len(arctic), arctic["arctic_a0001"]) == (1132, "Author of the danger trail, Philip Steels, etc.")
    assert (
        read_transcripts(corpora / "ljspeech_sample" / "utts.data")["LJ001-0002"]
        == "in being comparatively modern."
    )
