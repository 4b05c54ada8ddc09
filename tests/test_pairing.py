import pytest

from ldmtorch._pairing import name_routes, pair
from ldmtorch.errors import InputError, InputWarning


def side(paths):
    return {
        name: route for route, name in name_routes([tuple(path.split("/")) for path in paths.split()]).items()
    }


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("wav/a wav/b", "lab/x/a lab/y/c", "a=a"),
        ("out/a_gen out/b_gen", "wav/a wav/b wav/c", "a_gen=a b_gen=b"),
        ("a b_generated", "a b", "a=a b_generated=b"),
        ("a a_gen", "a", "a=a"),
        ("a_gen a_ref", "a", "a_gen=a"),
        ("a_gen b_gen", "a_gt b_gt", "a_gen=a_gt b_gen=b_gt"),
        ("a_x_vits2 b_vits2", "a a_x b", "a_x_vits2=a_x b_vits2=b"),
        ("a_vits a_taco", "a", ""),
        ("a b_retake", "a b", "a=a"),
        ("u_1 u_2", "u", ""),
        ("arctic_a0001", "arctic_b0001", ""),
        ("p_001_mic1 p_001_mic2 p_002_mic2", "p_001 p_002", "p_001_mic1=p_001 p_002_mic2=p_002"),
        ("p_mic2_gen", "p_mic1 p_mic2", "p_mic2_gen=p_mic2"),
        ("p_gen", "p_mic1 p_mic2", "p_gen=p_mic1"),
        ("A1 0007", "a1 7", "A1=a1 0007=7"),
        ("a A", "a A", "a=a A=A"),
        ("d/wav/c0/1 d/wav/c1/1", "wavs/c1/1 wavs/c0/1", "c0_1=c0_1 c1_1=c1_1"),
        ("d/s0/wav/1 d/s1/wav/1", "d/s0/txt/1 d/s1/txt/1", "s0_1=s0_1 s1_1=s1_1"),
        ("wav/c0/1 wav/c1/1", "c1/1", "c1_1=1"),
        ("wav/c1/1", "c0/1 c1/1", "1=c1_1"),
        ("wav/c0/1 wav/c1/1 wav/c1/7", "c0/1 c2/1 c0/7", "c0_1=c0_1"),
        ("wav/a wav/old/a", "lab/a", "a=a"),
        ("out/c0_1 out/c1_1_gen", "wav/c0/1 wav/c1/1", "c0_1=c0_1 c1_1_gen=c1_1"),
        ("out/c0/1_gen out/c1/1_gen", "wav/c0/1 wav/c1/1", "c0_1_gen=c0_1 c1_1_gen=c1_1"),
        ("wav/c0/1 wav/c1/1", "1", ""),
    ],
)
def test_the_rule_is_the_same_from_either_side(first, second, expected):
    expected = dict(each.split("=") for each in expected.split())
    assert pair(side(first), side(second)).partners == expected
    assert pair(side(second), side(first)).partners == {b: a for a, b in expected.items()}


def test_rivals_and_spares_are_told():
    assert pair(side("1"), side("c0/1 c1/1")).doubt("1") == " (it fits both c0_1 and c1_1)"
    assert pair(side("a_mic1 a_mic2 b_mic1 b_mic2"), side("a")).spare == {"a_mic2"}


def test_many_problems_of_one_kind_are_counted():
    names = [a + b + c for a in "abcdefghij" for b in "klmnopqrst" for c in "uvwxyzabcd"]
    problems = [f"wav/{name}.wav: {name} has no labels in lab" for name in names]
    problems[500:500] = ["wav/odd.wav: truncated, 5 bytes of audio are missing"]
    problems += [f"t.csv:{n}: expected a name, got {name!r}" for n, name in enumerate(names[:30])]
    with pytest.raises(InputError) as caught:
        InputError.raise_any(problems)
    assert caught.value.problems == (
        *problems[:5],
        "and 995 more like the line above",
        problems[500],
        *problems[1001:1006],
        "and 25 more like the line above",
    )
    with pytest.warns(InputWarning) as warned:
        InputWarning.warn_each(problems)
    assert tuple(str(each.message) for each in warned) == caught.value.problems
