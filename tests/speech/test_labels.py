import contextlib
import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from praatio import textgrid

from ldmtorch.errors import InputError
from ldmtorch.speech import (
    Labels,
    collect_labels,
    frame_features,
    read_labels,
    split_evenly,
    write_labels,
    write_textgrid,
)
from ldmtorch.speech._labels.labels import is_full_context, phone_contexts
from ldmtorch.speech._labels.names import read_file_list
from tests.speech.signals import label_text

quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)
CLEAN = label_text()
BARE = Labels(phone_contexts(["sil", "a", "b"]), np.array([[41], [9], [50]]))
SHORT_GRID = """File type = "ooTextFile short"
"TextGrid"
0 0.5 <exists> 3
"TextTier" "tones" 0 0.5 1  0.2 "H*"
"IntervalTier" "words" 0 0.5 1  0 0.5 "say ""5"" ! = [1]"
"IntervalTier" "Anna - phones" 0 0.5 3
0 0.205 ""
0.205 0.25 "a"
0.25 0.5 "b"
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("labels") / "a.lab"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_labels(path)

    return read


def retimed(convert):
    return re.sub(r"(?m)^(\d+) (\d+)", lambda m: f"{convert(int(m[1]))} {convert(int(m[2]))}", CLEAN)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", "\t"),
        CLEAN.replace(" ", "\xa0"),
        "\n\n   " + CLEAN.replace("\n", "  \n\n   "),
        CLEAN.replace("\n", " -1234.5 model -99\n"),
        CLEAN.rstrip(),
        "# made by hand\n" + CLEAN,
        '#!MLF!#\n"*/a.lab"\n' + CLEAN + ".\n",
        retimed(lambda ticks: ticks / 1e7),
        retimed(lambda ticks: f"{ticks / 1e7:.3f}".replace(".", ",")),
        retimed(float),
        retimed(lambda ticks: f"{ticks:.3e}"),
        retimed(lambda ticks: ticks + 49999),
    ],
    ids=lambda _: "",
)
def test_labels_as_people_save_them(read, content):
    assert read(content) == read(CLEAN)
    assert read(content).durations.tolist() == [[10], [30], [30], [10]]


@pytest.mark.parametrize(
    "content",
    [
        "0 2050000 sil\n2050000 2500000 a\n2500000 5000000 b\n",
        "0.205 0.25 a\n0.25 0.5 b\n",
        "#\n0.205 125 sil\n0.25 125 a\n0.5 125 b\n",
        "separator ;\nnfields 1\n#\n\t0.205 26 sil ; score 1 ;\n\t0.25 26 a\n\t0.5 26 b\n",
        SHORT_GRID,
        SHORT_GRID.encode("utf-16"),
    ],
    ids=["htk", "gap", "festival", "festival header", "textgrid", "textgrid utf-16"],
)
def test_bare_phones_get_their_neighbours(read, content):
    assert read(content) == BARE
    assert BARE.contexts[1] == "x^sil-a+b=x@x_x"


def test_frames_add_up_off_the_grid_and_short_phones_stay(read):
    labels = read("0 31494999 a\n31494999 31494999 b\n31494999 31500001 c\n31500001 31610000 d\n")
    assert labels.phone_frames.tolist() == [629, 0, 1, 2]
    assert split_evenly(labels.phone_frames).sum(axis=1).tolist() == [629, 0, 1, 2]


def test_states_are_grouped_and_skipped_ones_are_empty(read):
    rows = ["a[2]", "a[3]", "a[4]", "a[2]", "a[4]", "sp[3]"]
    labels = read("".join(f"{i * 50000} {(i + 1) * 50000} {row}\n" for i, row in enumerate(rows)))
    assert labels.phones == ("a", "a", "sp")
    assert labels.durations.tolist() == [[1, 1, 1], [1, 0, 1], [0, 1, 0]]
    assert read("\n".join(rows)) == Labels(labels.contexts)


def test_hvite_names_states_and_models_apart(read):
    labels = read(
        "0 50000 s2 -9.5 a -20.1 WORD\n50000 150000 s3 -3\n150000 200000 s2 -1 b -4\n200000 250000 s3 -1"
    )
    assert (labels.phones, labels.durations.tolist()) == (("a", "b"), [[1, 2], [1, 1]])


@pytest.mark.parametrize("silence", ["sil", "pau", "#", "sp", "SIL", "h#"])
def test_silence_at_the_edges_is_left_out(read, silence):
    labels = read(label_text([silence, silence, "a", silence, "b", silence], [3, 4, 5, 6, 7, 8]))
    assert labels.is_silence.tolist() == [True, True, False, True, False, True]
    assert labels.speech_frames == slice(7, 25)
    assert read(label_text([silence], [9])).speech_frames == slice(0, 9)


def test_a_hash_can_be_an_untimed_silence(read):
    assert read("#\na\n#\n").phones == ("#", "a", "#")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "a.lab: holds no labels"),
        ("0 100000 a\n\n200000 100000 b\n", "a.lab:3: the end time is before"),
        ("0 900000 a\n100000 990000 b\n", "a.lab:2: starts before"),
        ("-5 900000 a\n", "a.lab:1: the start time is negative"),
        ("0 100000 a\nb\n", "a.lab:2: has no times"),
        ("0 100000 a\n100000 2", "a.lab:2: expected 'start end label'"),
        ("0 nan a\n", "a.lab:1: expected"),
        ("0 20 a\n20 45 b\n", "units of 100 ns, or in seconds"),
        ("0 100000 a[2]\n100000 200000 b\n", "a.lab:2: has no state number"),
        ("0 100000 a[2]\n100000 200000 a[999999]\n", "a.lab:2: state 999999"),
        ("0 100000 x-a+b\n900000 990000 a-b+x\n", "a.lab:2: the 0.08 s before"),
        (CLEAN[:-12], "a.lab:4: the label is cut short"),
        ("0 1e99 a\n", "limit is 600 s"),
        ("a" * 3000, "limit of 2048 characters"),
        ("a\n" * 100_001, "limit of 100,000 segments"),
        ("0 100000 caf\xe9\n".encode("latin-1"), "a.lab:1: byte 0xe9 is not UTF-8"),
        (np.ones(99, "f4").tobytes(), "a.lab"),
        (SHORT_GRID[:-14], "a.lab:8: expected a number, got the end of the file"),
        (SHORT_GRID.replace("Anna - phones", "notes"), "named 'phones', and has 'words', 'notes'"),
        (SHORT_GRID.replace("<exists> 3", "<exists> 1e12"), "a.lab:3: expected a count"),
        ('#!MLF!#\n"*/a.lab"\n' + CLEAN, "a.lab:2: the entry for a has no closing"),
        ('#!MLF!#\n"*/a.lab" -> "elsewhere"\n', "a.lab:2: expected a file name"),
    ],
    ids=lambda _: "",
)
def test_bad_labels_name_the_line_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(content)


def test_every_problem_of_a_folder_is_listed_at_once(tmp_path):
    (tmp_path / "a.lab").write_text("1 2\n3 4\n")
    (tmp_path / "b.lab").write_text(CLEAN)
    (tmp_path / "c.LAB").write_text("what is this\n" * 500)
    (tmp_path / "._b.lab").write_bytes(b"\0\5\26\7")
    with pytest.raises(InputError) as caught:
        collect_labels(tmp_path)
    places = [problem.removeprefix(f"{tmp_path}/").split(": ")[0] for problem in caught.value.problems]
    assert places == ["a.lab:1", "a.lab:2", *(f"c.LAB:{line}" for line in range(1, 11)), "c.LAB"]


def test_master_label_file(tmp_path, read):
    path = tmp_path / "all.mlf"
    path.write_text(f'#!MLF!#\n"*/z.1.lab"\n{CLEAN}.\n\n"C:\\data\\a.rec"\nsil\na\nb\n.\n')
    expected = {"a": Labels(BARE.contexts), "z.1": read(CLEAN)}
    assert collect_labels(path) == collect_labels(tmp_path) == expected
    path.write_text(path.read_text().replace("\na\n", "\na b\n"))
    with pytest.raises(InputError, match=r"all\.mlf:11: expected"):
        collect_labels(path)


def test_file_lists_hold_names_or_paths(tmp_path):
    (tmp_path / "ids.scp").write_text('b\r\n\n# held out\n/data/wav/a.wav\n"c.1"\n', "utf-16")
    problems = []
    assert list(read_file_list(tmp_path / "ids.scp", problems)) == ["b", "a", "c.1"]
    (tmp_path / "ids.scp").write_text("a|One.\nb,\na.lab\n")
    assert list(read_file_list(tmp_path / "ids.scp", problems)) == ["a", "b"]
    assert problems == [f"{tmp_path}/ids.scp:3: a is listed twice"]


def test_merlins_label_formats_agree(corpora):
    demo = corpora / "merlin_slt_demo"
    kinds = ("label_state_align", "label_phone_align", "lab_festival")
    states, phones, festival = (read_labels(demo / kind / "arctic_a0001.lab") for kind in kinds)
    golden = np.fromfile(demo / "golden/nnmnkwii/duration_untrimmed/arctic_a0001.dur", "<f4")
    np.testing.assert_array_equal(states.durations.ravel(), golden)
    assert states.phones == phones.phones == festival.phones
    assert states.phone_frames.tolist() == phones.phone_frames.tolist() == festival.phone_frames.tolist()


def test_textgrids_agree_with_praatio(corpora):
    long, short = (
        read_labels(corpora / f"formats/textgrid/{form}_format.TextGrid") for form in ("long", "short")
    )
    assert long == short
    for path in sorted((corpora / "ljspeech_sample/textgrid").iterdir()):
        entries, labels = textgrid.openTextgrid(path, True).getTier("phones").entries, read_labels(path)
        assert list(labels.phones) == [entry.label or "sil" for entry in entries]
        np.testing.assert_allclose(
            labels.phone_frames.cumsum(), [200 * entry.end for entry in entries], atol=1
        )


def test_praatio_reads_our_textgrid(tmp_path):
    write_textgrid(tmp_path / "a.TextGrid", BARE)
    entries = textgrid.openTextgrid(tmp_path / "a.TextGrid", True).getTier("phones").entries
    assert [tuple(entry) for entry in entries] == [(0, 0.205, "sil"), (0.205, 0.25, "a"), (0.25, 0.5, "b")]


@st.composite
def any_labels(draw, least=0):
    phones = draw(
        st.lists(st.text('ab@{?*\\"^-+=/:\u0283\u3042', min_size=1, max_size=3), min_size=1, max_size=6)
    )
    states = draw(st.sampled_from([1, 3, 5]))
    rows = st.lists(st.integers(least, 50), min_size=states, max_size=states)
    durations = np.array([draw(rows) for _ in phones])
    durations[0, 0] += 1
    return phones, Labels(phone_contexts(phones), durations)


@quick
@given(any_labels(), st.booleans())
def test_labels_round_trip(tmp_path_factory, drawn, timed):
    phones, labels = drawn
    path, labels = tmp_path_factory.getbasetemp() / "trip.lab", labels if timed else Labels(labels.contexts)
    write_labels(path, labels)
    assert read_labels(path) == labels
    assert list(labels.phones) == phones


@quick
@given(any_labels(least=1))
def test_textgrids_round_trip(tmp_path_factory, drawn):
    assume(not any(map(is_full_context, drawn[0])))  # A TextGrid reads "-a+" as a context of a.
    path, labels = tmp_path_factory.getbasetemp() / "trip.TextGrid", drawn[1]
    write_textgrid(path, labels)
    assert read_labels(path) == Labels(labels.contexts, labels.phone_frames[:, None])


@quick
@given(st.sampled_from([CLEAN, SHORT_GRID, f'#!MLF!#\n"a"\n{CLEAN}.\n', "#\n.1 1 a\n.2 1 b\n"]), st.data())
def test_damage_gives_labels_or_an_input_error(read, text, data):
    start = data.draw(st.integers(0, len(text)))
    damaged = (
        text[:start]
        + data.draw(st.text(' \n"#.-e9[]', max_size=4))
        + text[start + data.draw(st.integers(0, 9)) :]
    )
    with contextlib.suppress(InputError):
        labels = read(damaged)
        assert len(labels) and (labels.durations is None or labels.num_frames > 0)


@quick
@given(any_labels())
def test_frame_features_follow_their_definition(drawn):
    durations, expected = drawn[1].durations, []
    for phone in durations.tolist():
        p = sum(phone)
        for s, n in enumerate(phone, 1):
            b = sum(phone[: s - 1])
            for i in range(n):
                positions = [n / p, (p - i - b) / p, (b + i + 1) / p]
                expected.append([(i + 1) / n, (n - i) / n, n, s, len(phone) + 1 - s, p, *positions])
    np.testing.assert_allclose(frame_features(durations), expected, rtol=1e-6)


@quick
@given(st.lists(st.integers(0, 999), min_size=1), st.integers(1, 7))
def test_even_parts_differ_by_at_most_a_frame(frames, states):
    parts = split_evenly(frames, states)
    assert parts.sum(axis=1).tolist() == frames
    assert np.ptp(parts, axis=1).max() <= 1


@pytest.mark.parametrize(
    ("contexts", "durations", "message"),
    [
        ("a", None, "one string"),
        (["a b"], None, "no spaces"),
        (["a"], [1], r"\[P, S\], got \[1\]"),
        (["a"], [[1.5]], "float64"),
        (["a"], [[-1]], "negative"),
        (["a"], [[1], [2]], "1 phones, got 2"),
    ],
)
def test_wrong_arguments_are_named(contexts, durations, message):
    with pytest.raises(ValueError, match=message):
        Labels(contexts, durations)


@pytest.mark.parametrize("origin", [0, 100])
@pytest.mark.parametrize("edge", ["k", ""])
def test_a_tier_that_is_shorter_than_its_grid_keeps_the_grids_times(tmp_path, origin, edge):
    first, a, b, c, d, last = (origin + seconds for seconds in (0, 0.25, 0.5, 0.75, 1, 1.5))
    head = f'File type = "ooTextFile"\nObject class = "TextGrid"\n{first}\n{last}\n<exists>\n1\n'
    tier = f'"IntervalTier"\n"phones"\n{a}\n{d}\n3\n{a}\n{b}\n"{edge}"\n{b}\n{c}\n"ae"\n{c}\n{d}\n"{edge}"\n'
    (tmp_path / "a.TextGrid").write_text(head + tier)
    labels = read_labels(tmp_path / "a.TextGrid")
    assert labels.phones == (("sil", "k", "ae", "k", "sil") if edge else ("sil", "ae", "sil"))
    assert labels.phone_frames.tolist() == ([50, 50, 50, 50, 100] if edge else [100, 50, 150])
