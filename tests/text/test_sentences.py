import pytest

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech._labels.sentence import Pronounced
from ldmtorch.speech._text.markup import written_sentences
from ldmtorch.speech._text.sentences import split_sentences

ENGLISH = """
Go. | No. | Why not? | ok. | fine!
Mr. Smith met Dr. J. R. Jones at St. Mary's. | He left.
It was 3. | Then 4.5 came. | See No. 5 and Fig. 2. | So did I. | Bob left.
It took 9 ms. | Nobody saw Al. | Roe vs. Wade, etc. | Good.
1. First this. | 2. Then that.
"Go!" he said. | "Now." | She went...and came. | Wait... | What?
Apples, etc. are good. | The U.S. Army is in the U.S. | It is big.
"""
OTHERS = """
Am 3. Oktober kam z. B. Prof. Müller bzw. er. | Ja. | Nein!
Да. | Нет. | « Oui ! » | Non.
"""


@pytest.mark.parametrize(("lines", "english"), [(ENGLISH, True), (OTHERS, False)], ids=["english", "others"])
def test_sentences_end_where_a_reader_would_stop(lines, english):
    for line in lines.strip().split("\n"):
        assert list(split_sentences(line.replace(" | ", " "), english)) == line.split(" | ")


def test_no_space_need_follow_a_sentence():
    assert list(split_sentences("Stop!Who is it.We know")) == ["Stop!", "Who is it.", "We know"]
    assert list(split_sentences("你好。再见")) == ["你好。", "再见"]


@pytest.mark.parametrize("unit", ["word ", "a clause, ", "x", "$1,234.50 "])
def test_text_with_no_stops_is_cut_and_nothing_is_lost(unit):
    pieces = list(split_sentences(unit * 1000))
    assert max(map(len, pieces)) <= 300 and "".join(pieces).replace(" ", "") == unit.replace(" ", "") * 1000
    assert all(piece.endswith(unit.strip()) for piece in pieces)


def read(text):
    return [
        ([item.strip() if isinstance(item, str) else item for item in items], before, after)
        for items, before, after in written_sentences(text, True, 0.4, 1.0)
    ]


def test_two_sentences_share_the_pause_between_them():
    expected = [(["One."], None, 0.2), (["Two."], 0.2, 0.5), (["Three"], 0.5, None)]
    assert read("One. Two.\n\nThree") == expected
    assert read("<speak><p><s>One.</s>\n\n<s>Two.</s></p> Three</speak>") == expected


def test_breaks_add_up_and_replace_the_pause():
    ssml = """\ufeff<?xml version="1.0" encoding="ISO-8859-1"?><!-- a note -->
        <speak xmlns="http://www.w3.org/2001/10/synthesis">
        <break time="1s"/>A<break time="250ms"/>é &amp; cow.
        <break time="2s"/><break strength="x-strong"/>
        <phoneme ph="di">D</phoneme><break time="0s"/></speak>"""
    assert read(ssml) == [(["A", 0.25, "é & cow."], 1, 1.5), ([Pronounced("D", "di")], 1.5, 0)]


def test_other_tags_are_dropped_and_their_text_is_kept():
    ssml = "<speak>so<emphasis>very</emphasis>, <audio src='x'><desc>no</desc>good</audio></speak>"
    with pytest.warns(InputWarning, match="dropped the SSML tags <emphasis>, <audio>, <desc>"):
        assert read(ssml) == read("so very, good")


def test_tags_outside_speak_are_only_text():
    with pytest.warns(InputWarning, match="must be inside <speak>"):
        assert read('a <break time="9s"/> b') == [(['a <break time="9s"/> b'], None, None)]


@pytest.mark.parametrize(
    ("ssml", "cause"),
    [
        ("<speak>a & b</speak>", "line 1, column 10.*&amp;"),
        ("<speak><s>a</speak>", "mismatched tag"),
        ("<speak>\n<break time='-1s'/></speak>", "line 2: .*250ms"),
        ("<speak><break strength='big'/></speak>", "strength is one of"),
        ("<speak><phoneme>a</phoneme></speak>", "needs its phones"),
        ("<!DOCTYPE speak [<!ENTITY a 'b'>]><speak>&a;</speak>", "entities"),
    ],
)
def test_bad_ssml_is_refused_with_its_place(ssml, cause):
    with pytest.raises(InputError, match=cause):
        read(ssml)
