import numpy as np
import pytest

from ldmtorch.preparation._pauses import PausePlan
from ldmtorch.speech import Labels, QuestionSet
from ldmtorch.speech._labels.ipa import _CHART, features, nearest, split_ipa
from ldmtorch.speech._labels.ipa_contexts import Phrase, sentence_contexts
from ldmtorch.speech._text.ipa.lexicon import to_phones


def labels_of(*phrases):
    """Phrases as `(words, ending)`, with a bar between words."""
    made = [Phrase([to_phones(word.split()) for word in text.split("|")], end) for text, end in phrases]
    return Labels(sentence_contexts(made))


def answers(labels):
    questions = QuestionSet.derive(labels.contexts)
    return dict(zip(questions.names, questions.answer(labels.contexts).T.astype(int).tolist(), strict=True))


def test_the_chart_agrees_with_panphon():
    import panphon

    table, differing = panphon.FeatureTable(), set()
    known = [symbol for symbol in _CHART if table.seg_known(symbol)]
    for symbol in known:
        theirs, ours = table.fts(symbol), features(symbol)
        pairs = {"syl": "syllabic", "nas": "nasal", "voi": "voiced", "lat": "lateral", "cor": "coronal"}
        pairs |= {"round": "rounded", "hi": "near_close"} if "vowel" in ours else {}
        differing |= {symbol for their, our in pairs.items() if (theirs[their] > 0) != (our in ours)}
    assert len(known) > 95 and differing == {"ʎ", "ɧ"}  # which it counts as coronal


def test_every_symbol_and_common_compound_has_features_of_its_own():
    compounds = "aɪ aɪə aʊ ɔɪ eɪ ia ts tʃ pf tɕ pʰ tʲ kʷ t̪ ã aː n̩ l̥ kʼ sˤ"
    phones = [*set(_CHART) - {"g"}, *compounds.split()]
    assert len({features(phone) for phone in phones}) == len(phones)
    assert features("t͡ʃ") == features("tʃ") == features("ʧ") and features("aɪ̯") == features("aɪ")


@pytest.mark.parametrize(
    ("phone", "expected"),
    [("ð", "z"), ("pʰ", "p"), ("ɲ", "n"), ("ɹ", "r"), ("q", "k"), ("ɪ", "i"), ("ɔ̃", "o"), ("ж", None)],
)
def test_the_nearest_phone(phone, expected):
    assert nearest(phone, ["sil", *"ptkbdɡszfvmnlraeiou"]) == expected


def test_unspaced_ipa_is_cut_into_phones():
    assert split_ipa("/təˈmeɪt͡ʃʰoʊ/") == ["t", "ə", "ˈm", "eɪ", "t͡ʃʰ", "oʊ"]


def test_labels_carry_stress_tone_places_and_punctuation():
    labels = labels_of(("a ˈp r i l | x a35", "comma"), ("m a˨˩˦", "question"))
    assert labels.phones == ("sil", "a", "p", "r", "i", "l", "x", "a", "pau", "m", "a", "sil")
    got = {name: column[1:8] + column[9:11] for name, column in answers(labels).items()}
    assert got["syllable_stress==1"] == [0, 1, 1, 1, 1, 0, 0, 0, 0]
    assert got["phone_in_syllable"] == [1, 1, 2, 3, 4, 1, 2, 1, 2]
    assert got["phone_part==3"] == [0, 0, 0, 0, 1, 0, 0, 0, 0]
    assert got["syllable_in_word_back"] == [2, 1, 1, 1, 1, 1, 1, 1, 1]
    assert got["syllable_in_phrase"] == [1, 2, 2, 2, 2, 3, 3, 1, 1]
    assert got["word_in_phrase_back"] == [2, 2, 2, 2, 2, 1, 1, 1, 1]
    assert got["phrase_in_sentence"] == [1] * 7 + [2] * 2
    assert got["phrase_ending==question"] == got["syllable_tone_end==4"] == [0] * 7 + [1] * 2
    assert got["next_syllable_tone_start==3"] == [0, 1, 1, 1, 1, 0, 0, 0, 0]
    # The IPA's x is a phone, and what lies beyond the sentence is silence.
    assert got["R:fricative"] == [0, 0, 0, 0, 1, 0, 0, 0, 0]
    assert got["LL:silence"] == [1, 1, 0, 0, 0, 0, 0, 0, 1]


def test_every_language_has_the_same_questions_and_other_symbols_add_theirs():
    one, other, spelt = (
        QuestionSet.derive(labels_of((words, "stop")).contexts) for words in ("ð ˈɪ s", "tɕʰ y˥˩", "ж a")
    )
    assert one == other == QuestionSet.from_text(one.to_text(), stored=True)
    assert spelt.names == (*one.names, "LL:ж", "L:ж", "C:ж", "R:ж", "RR:ж")


def test_pauses_may_come_between_words_and_change_the_neighbours_only():
    labels = labels_of(("a b | x a", "comma"), ("m a", "stop"))
    plan = PausePlan(labels)
    assert plan.phones == [None, "a", "b", None, "x", "a", None, "m", "a", None]
    assert np.flatnonzero(plan.optional).tolist() == [3, 6]
    assert plan.contexts([unit != 3 for unit in range(10)]) == labels.contexts
    moved = Labels(plan.contexts([unit != 6 for unit in range(10)]))
    assert [context.partition("@")[0] for context in moved.contexts[2:5]] == [
        "sil^a-b+pau=x",
        "a^b-pau+x=a",
        "b^pau-x+a=m",
    ]
    assert answers(moved)["phrase_in_sentence"] == [1] * 6 + [2] * 3
