"""Labels and questions as Ossian, HTK, NNSVS and the common aligners write them."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from ldmtorch.errors import InputError
from ldmtorch.speech import Corpus, FrontEnd, Labels, QuestionSet, build_corpus, read_labels, write_labels

STORED = Path(__file__).parent / "signed_format_1"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.lab").write_text(content)
        return read_labels(tmp_path / "a.lab", **options)

    return read


def test_ossian(read):
    rows = [("sil", "_NA_", "_NA_"), ("_A_", 1, -0.5), ("_B_", 12, 0.25)]
    labels = read(
        "".join(
            f"{(2 * p + s) * 50000:<10} {(2 * p + s + 1) * 50000:<10} -{a}+/0:{a}/1:{b}/2:{c}/[{s + 2}]\n"
            for p, (a, b, c) in enumerate(rows)
            for s in range(2)
        )
    )
    assert (labels.phones, labels.durations.shape) == (("sil", "_A_", "_B_"), (3, 2))
    given = QuestionSet.from_text("QS c_is__A_ {*/0:_A_/*}\nQS n_<_10 {*/1:?/*}\nCQS n {*/1:(\\d+)/*}")
    assert given.answer(labels.contexts).tolist() == [[0, 0, -1], [1, 1, 1], [0, 0, 12]]
    derived = QuestionSet.derive(labels.contexts)
    assert derived.answer(labels.contexts)[:, derived.numeric].tolist() == [[-1, -50], [1, -0.5], [12, 0.25]]
    with pytest.raises(InputError, match="must name its phone"):
        read("/0:a/1:2/\n")


@pytest.mark.parametrize(
    ("written", "phone"),
    [
        (r"\303\251", "é"),
        (r"\343\201\202", "あ"),
        (r"x-\312\203+y", "ʃ"),
        (r"\'a", "'a"),
        (r'"\"a"', '"a'),
        ('"a b"', "a_b"),
        ("r\\\\", "r\\"),
        ("r\\", "r\\"),
        ('"a', '"a'),
        (r"\244\242", r"\244\242"),
    ],
)
def test_htks_escapes(read, tmp_path, written, phone):
    labels = read(f"0 50000 {written} -3.5\n")
    assert labels.phones == (phone,)
    write_labels(tmp_path / "b.lab", labels)
    assert read_labels(tmp_path / "b.lab") == labels


def test_questions_have_the_same_escapes_and_a_stored_voice_keeps_its_own(read):
    labels, text = read(r"x-\303\251+y"), r"QS e {*-\303\251+*}"
    assert QuestionSet.from_text(text).answer(labels.contexts).item() == 1
    stored = QuestionSet.from_text(text, stored=True)
    assert stored.answer(FrontEnd(stored, [r"\303\251"]).labels(labels).contexts).item() == 1


@pytest.mark.parametrize("form", ["{}", '#!MLF!#\n"*/a.rec"\n{}.\n'])
def test_the_first_of_htks_alternatives_is_taken(read, form):
    assert read(form.format("0 50000 a\n50000 200000 b\n///\n0 200000 c\n")) == read(
        "0 50000 a\n50000 200000 b"
    )


@pytest.mark.parametrize("times", ["0 0", "-1 -1", "0.0 0.0", "xx xx"])
def test_placeholders_are_no_times(read, times):
    assert read(f"{times} a\n{times} b\n") == Labels.from_phones(["a", "b"])


@pytest.mark.parametrize("text", ["0 900000 a\n0 900000 b", "0 1 a\n1 2 b", "9 0 a\nb", "0 1e15 a\n-5 7 b"])
def test_any_times_can_be_ignored(read, text):
    with pytest.raises(InputError):
        read(text)
    assert read(text, times=False) == Labels.from_phones(["a", "b"])


@pytest.mark.parametrize(
    "tiers",
    [
        "words,*phones",
        "*Anna - phone,Anna - word",
        "ORT-MAU,KAN-MAU,*MAU,MAS",
        "TokensAlign,PronTokAlign,*PhonAlign",
        "*phones,syll,words,phono,ortho",
        "text,text/word,*text/phon",
        "transcript,word,*segment",
        "s1_words,*s1_phones",
        "WRD,*PHN",
        "segments,*Phonemes",
        "WordTier,*PhoneTier",
    ],
)
def test_the_phone_tier_of_each_aligner(read, tiers):
    body = "".join(
        f'"IntervalTier" "{name.lstrip("*")}" 0 1 1 0 1 "{"a" if "*" in name else "other"}"\n'
        for name in tiers.split(",")
    )
    assert read(f'"ooTextFile" "TextGrid" 0 1 <exists> {tiers.count(",") + 1}\n{body}').phones == ("a",)


@pytest.mark.filterwarnings("ignore:pkg_resources")
def test_notes_and_signed_numbers_agree_with_nnmnkwii(tmp_path):
    from nnmnkwii.frontend import NOTE_MAPPING, merlin
    from nnmnkwii.io import hts

    path = tmp_path / "q.hed"
    path.write_text(
        'CQS "e1" {/E:(\\NOTE)]}\nCQS "f1" {/F:([A-Z][b]?[0-9]+)#}\n'
        'CQS "a1" {/A:([-\\d]+)+}\nCQS "e57" {~([pm]\\d+)+}\n'
    )
    contexts = [
        f"a-b+c/A:{n - 9}+/E:{note}]~{'pm'[n % 2]}{n}+/F:{note}#" for n, note in enumerate(NOTE_MAPPING)
    ]
    contexts.append("a-pau+c/A:xx+/E:xx]~xx+/F:xx#")
    numeric = hts.load_question_set(str(path))[1]
    expected = np.concatenate(
        [merlin.pattern_matching_continous_position(numeric, each) for each in contexts]
    )
    expected[-1, -1] = -50  # nnmnkwii gives no interval and a fall of one semitone the same answer
    questions = QuestionSet.read(path)
    for copy in (questions, pickle.loads(pickle.dumps(questions))):
        np.testing.assert_array_equal(copy.answer(contexts), expected)
    for stored in (False, True):
        assert QuestionSet.from_text(questions.to_text(), stored=stored).no_answer.tolist() == [
            -1,
            -1,
            -50,
            -50,
        ]


def test_what_was_stored_keeps_minus_one_for_no_value(tmp_path):
    from ldmtorch import Voice

    folder = shutil.copytree(STORED, tmp_path / "copy")
    corpus, voice = Corpus(folder / "corpus"), Voice.load(folder / "voice.safetensors")
    labels = corpus["u0"].labels
    assert corpus["u0"].answers[:, 1].tolist() == [-1, -1, 2, -1]
    voice.save(tmp_path / "again.safetensors")
    pickled = pickle.loads((folder / "questions.pickle").read_bytes())
    again = Voice.load(tmp_path / "again.safetensors")
    for questions in (corpus.questions, voice.questions, again.questions, pickled):
        for copy in (questions, QuestionSet.from_text(questions.to_text())):
            np.testing.assert_array_equal(copy.answer(labels.contexts), corpus["u0"].answers)
    np.testing.assert_allclose(again.generate(labels).mcep, np.load(folder / "mcep.npy"), atol=1e-4)

    def prepare(out):
        options = {"questions": folder / "corpus/questions.hed", "preset": "papers", "f0_range": (80, 300)}
        return build_corpus(folder / "wav", folder / "labels", folder / out, validation=1, test=0, **options)

    assert prepare("corpus").fingerprint == corpus.fingerprint
    assert prepare("new")["u0"].answers[:, 1].tolist() == [-50, -1, 2, -50]
