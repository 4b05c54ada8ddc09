import os
import pickle
import re
import sys
import unicodedata

import pytest

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech import Language
from ldmtorch.speech._labels.sentence import Break, Pronounced
from ldmtorch.speech._text.ipa import espeak
from ldmtorch.speech._text.ipa.identify import warn_of_other_language, warn_of_other_transcripts
from ldmtorch.speech._text.ipa.lexicon import read_lexicon
from ldmtorch.speech._text.ipa.reader import IpaReader
from ldmtorch.speech._text.sentences import split_sentences

pytestmark = pytest.mark.filterwarnings("error::ldmtorch.errors.InputWarning")


def read(code, *parts, lexicon=(), phones=None):
    return IpaReader(Language(code, dict(lexicon)), phones).sentence(parts)


def words(*arguments, **options):
    sentence = read(*arguments, **options)
    return {word.text: " ".join(sentence.labels.phones[word.start : word.end]) for word in sentence.words}


def fields(sentence, pattern):
    labels = sentence.labels
    return [re.search(pattern, labels.contexts[word.end - 1])[1] for word in sentence.words]


def test_numbers_are_read_in_the_language_and_an_ordinal_ends_no_phrase():
    sentence = read("de", "Am 3. Mai kamen 21.")
    assert "pau" not in sentence.labels.phones
    got = words("de", "Am 3. Mai kamen 21.")
    assert (got["3"][:7], got["21"]) == ("d ɾ ɪ t", words("de", "einundzwanzig")["einundzwanzig"])
    assert words("de", "٢١") == {"21": got["21"]}
    assert words("en-us", "-7")["-7"] == " ".join(words("en-us", "minus seven").values())
    assert "pau" in read("en-us", "He was 12. Then he left.").labels.phones


@pytest.mark.parametrize("code", ["ru", "fr"])
def test_thousands_may_be_set_apart_by_spaces(code):
    assert read(code, "25 000, 1\u202f234,50, 7\xa0300 000") == read(code, "25000, 1234,50, 7300000")
    assert list(words(code, "+33 123 456 789, 12 345 6789")) == "+33 123 456 789 12 345 6789".split()  # noqa: SIM905


def test_a_minus_is_spoken_or_named():
    assert read("de", "5 \u2212 3, \u22122").labels.phones == read("de", "5 minus 3, minus 2").labels.phones
    with pytest.warns(InputWarning, match="--language es has no word for the minus in '-3'"):
        read("es", "Hace -3 grados")


def test_an_elided_letter_keeps_its_apostrophe():
    assert list(words("nl", "Is \u2019t een 't'").values())[1::2] == ["ə t", "t eː"]


def test_a_sentence_may_end_in_a_decimal_or_a_time():
    assert len(list(split_sentences("Custa 10,50. Abre 9:30. Am 3. Mai."))) == 3


def test_words_that_espeak_runs_together_keep_their_own_phones():
    assert words("en-us", "out of the box") == {"out": "aʊ ɾ", "of": "ə v", "the": "ð ə", "box": "b ɑː k s"}


@pytest.mark.parametrize(
    ("code", "text", "expected"),
    [
        ("de", "„Ja“, sagte er – (leise): nein!", "comma none dash colon exclamation"),
        ("cmn", "好，你呢？", "comma none question"),
        ("ar", "\u200fنعم، كيف حالك؟", "comma none question"),
        ("hi", "हाँ, ठीक है।", "comma none stop"),
        ("es", "¿Sí,no...  quizá 1,5", "comma dash none none"),
    ],
)
def test_punctuation_of_any_script_ends_phrases(code, text, expected):
    sentence = read(code, text)
    endings = fields(sentence, r"/H:(?:\d+_){4}([a-z]+)")
    pauses = sentence.labels.is_silence
    got = [end if pauses[word.end] else "none" for word, end in zip(sentence.words, endings, strict=True)]
    assert got == expected.split()


def test_tones_are_whole_and_are_no_part_of_the_phone():
    sentence = read("cmn", "妈，麻，马，骂")
    assert len(set(sentence.labels.phones) - {"sil", "pau"}) == 2
    assert fields(sentence, r"/S:\d_(\d_\d_\d)") == ["5_0_5", "3_0_5", "2_1_4", "5_0_1"]
    assert fields(read("vi", "mà, má, mạ"), r"/S:\d_(\d)") == ["2", "3", "6"]


def test_a_switch_of_language_leaves_no_marks():
    assert words("ru", "мир Google")["Google"] == "ɡ uː ɡ ə l"


@pytest.mark.parametrize("code", ["vi", "letters"])
def test_invisible_differences_do_not_matter(code):
    plain = read(code, "người Việt đi").labels
    for text in (
        unicodedata.normalize("NFD", "người Việt đi"),
        "\ufeffngư\u00adời\u00a0Việt\tđi",
        "NGƯỜI VIỆT ĐI",
    ):
        assert read(code, text).labels == plain


def test_a_letter_like_an_apostrophe_is_not_named():
    assert read("de", "Hawaiʻi").labels == read("de", "Hawai'i").labels


def test_text_is_never_a_command():
    assert words("en-us", "[[h@loU]]")["h@loU"].startswith("eɪ tʃ")
    assert read("en-us", "one \x0150P\x00 two").labels == read("en-us", "one 50P two").labels
    assert "b ɹ eɪ k" in " ".join(read("en-us", "a <break/> b").labels.phones)


def test_the_lexicon_overrides_word_by_word():
    lexicon = {"mai": "m ˈa j", "dr.": "d ɔ k", "银行": "i˧˥ n h a˧˥ ŋ"}
    plain, got = (words("de", "Dr. MAI-Feier am Tag", lexicon=each) for each in ({}, lexicon))
    assert (got["Dr."], got["MAI"]) == ("d ɔ k", "m a j")
    assert [got[word] for word in ("Feier", "am", "Tag")] == [plain[word] for word in ("Feier", "am", "Tag")]
    assert list(words("cmn", "去银行吧", lexicon=lexicon)) == ["去", "银行", "吧"]


def test_letters_needs_no_phonemiser(monkeypatch):
    monkeypatch.setattr(espeak, "_process", None)
    got = words("letters", "Grüß, Мир नमस्ते 한 7", lexicon={"7": "z iː"})
    assert got == {
        "Grüß": "g r ü ß",
        "Мир": "м и р",
        "नमस्ते": "न म स् त े",
        "한": "\u1112 \u1161 \u11ab",
        "7": "z iː",
    }
    with pytest.warns(InputWarning, match="cannot read the number '12'"):
        read("letters", "a 12")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (";;; note\nREAD  R IY1 D\nREAD(1)  R EH1 D\nA  AH0\n", {"READ": "ɹ ˈiː d", "A": "ə"}),
        ("read r iy1 d # verb\nthe dh ah0\n", {"read": "ɹ ˈiː d", "the": "ð ə"}),
        ("<unk>\tspn\nja\t0.99\t0.1\t1.0\t1.0\tj aː\nja\t0.01\tj a\n", {"ja": "j aː"}),
        ('Word;Phones;Note\n"ja";"j aː";ok\n;;\nab;a p;\n', {"ja": "j aː", "ab": "a p"}),
        (
            "ja,j aː\nda,d aː\nhi,HH AY1\nzeit,tsaɪt\n",
            {"ja": "j aː", "da": "d aː", "hi": "h ˈaɪ", "zeit": "ts aɪ t"},
        ),
        ("zeit\t/ˈtsaɪt/, /tsait/\n", {"zeit": "ˈts aɪ t"}),
        ("\ufeffu\u0308  y\r\n\r\nab a p\r\n", {"ü": "y", "ab": "a p"}),
    ],
)
def test_lexicons_as_other_tools_write_them(tmp_path, content, expected):
    (tmp_path / "lexicon").write_bytes(content.encode())
    assert read_lexicon(tmp_path / "lexicon") == expected
    language = Language("de", expected, "espeak-ng 1", ("die",))
    assert Language.from_dict(language.to_dict()) == language == pickle.loads(pickle.dumps(language))


@pytest.mark.parametrize(
    "content",
    [
        "My lexicon\nja j aː\nzeit ts aɪ t\n",
        "Namen für 2024\n\nWort Aussprache\nja j aː\nzeit ts aɪ t\n",
        "Names;\nword;phones\nja;j aː\nzeit;ts aɪ t\n",
        "German names\nja\tjaː\nzeit\ttsaɪt\n",
    ],
)
def test_a_title_is_no_entry(tmp_path, content):
    (tmp_path / "lexicon").write_bytes(content.encode())
    with pytest.warns(InputWarning, match=r"lexicon:\d: .* looks like a title"):
        assert read_lexicon(tmp_path / "lexicon") == {"ja": "j aː", "zeit": "ts aɪ t"}


def test_swapped_columns_are_refused(tmp_path):
    (tmp_path / "lexicon").write_text("phones,word\nj a,ja\nd a,da\n")
    with pytest.raises(InputError, match="lexicon: the first column must hold single words"):
        read_lexicon(tmp_path / "lexicon")


def test_a_word_with_no_phones_is_named(tmp_path):
    (tmp_path / "lexicon").write_text("ja j a\nnein\n")
    with pytest.raises(InputError, match=r"lexicon:2: expected a word"):
        read_lexicon(tmp_path / "lexicon")


def test_given_phones_and_breaks():
    sentence = read("de", Break(), "Das ", Pronounced("Ei", "ˈbaɪn"), Break(), " da", Break())
    assert sentence.labels.phones == ("sil", "d", "a", "s", "b", "aɪ", "n", "pau", "d", "ɑː", "sil")
    assert sentence.breaks == (0, 7, 10) and sentence.words[1] == ("Ei", 4, 7)


def test_an_unheard_phone_is_spoken_as_its_nearest():
    phones = {"sil", "s", "ɪ", "n", "a"}
    with pytest.warns(InputWarning, match="not heard the phone 'θ', and says 's'"):
        assert words("en-us", "thin", phones=phones) == {"thin": "s ɪ n"}
    with pytest.warns(InputWarning, match="says 's'"):
        labels = IpaReader(Language("en-us"), phones).nearest(read("en-us", "thin").labels)
    assert labels == read("en-us", "sin").labels


@pytest.mark.parametrize(("code", "near"), [("German", "de"), ("de_DE", "de"), ("pt-xx", "pt-br")])
def test_an_unknown_code_lists_the_near_ones(code, near):
    with pytest.raises(InputError, match=rf"--language .* the nearest are (.*, )?{near} \("):
        Language._from_options(code, None)


def test_text_in_another_language_names_the_flag():
    german = {"a:1": "Die Kinder spielen heute im Garten.", "a:2": "Wir haben das Buch nicht gelesen."}
    for code in (None, "fr"):
        with pytest.warns(InputWarning, match="a:1 and others.*give --language de"):
            warn_of_other_transcripts(german, code)
    for code in ("de", "letters", "piqd"):
        warn_of_other_transcripts(german, code)
    with pytest.warns(InputWarning, match="--language de"):
        warn_of_other_language(german["a:2"], None)
    warn_of_other_language("Several purple elephants danced gracefully.", None)
    with pytest.warns(InputWarning, match="--language de cannot read 'мир'"):
        read("de", "мир")


def test_another_version_of_the_phonemiser_is_named():
    with pytest.warns(InputWarning, match=r"prepared with espeak-ng 0\.1, and this is espeak-ng 1"):
        IpaReader(Language("de", {}, "espeak-ng 0.1")).labels("Ja")


def test_a_dead_phonemiser_starts_again_and_a_missing_one_is_named(monkeypatch):
    before = read("de", "Ja").labels
    process = espeak._process(os.getpid())
    process._process.kill()
    process._process.wait()
    assert read("de", "Ja").labels == before
    process.close()
    monkeypatch.setitem(sys.modules, "espeakng_loader", None)
    monkeypatch.setattr("ctypes.util.find_library", lambda name: None)
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match=r"\[espeak\]"):
        read("de", "Ja")
