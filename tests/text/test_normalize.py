import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldmtorch.errors import InputWarning
from ldmtorch.speech._text.normalize import plain_text

READINGS = """
1½ cups, 1 1/2 or 2-3/4 | one and a half cups, one and a half or two and three quarters
½, ⅔, 5/8 and 3⅛ | one half, two thirds, five eighths and three and an eighth
1¹\u2044₁₆ or 1/100 | one and a sixteenth or one hundredth
24/7, 50/50, 120/80 | twenty four seven, fifty fifty, one hundred twenty over eighty
10², x³, 10⁻⁶, 2^10 | 10 squared, x cubed, 10 to the power of minus six, 2 to the power of ten
5 m², H₂O | 5 square meters, H 2 O
a claim¹ is made.² | a claim is made.
1990\u20131995, 1914-18 | nineteen ninety to nineteen ninety five, nineteen fourteen to eighteen
pp. 10\u201320, 1.5-2 kg, 5%\u201310% | pages 10 to 20, 1.5 to 2 kilograms, 5% to 10%
9:00\u201317:00, Monday\u2013Friday | 9:00 to 17:00, Monday to Friday
$1, $5.50, £0.01, €3 | one dollar, five dollars and fifty cents, one penny, three euros
$1,000 or $2.5m or £3 billion | one thousand dollars or two point five million dollars or three billion pounds
5,50 € or 20€ or 50¢ | five euros and fifty cents or twenty euros or fifty cents
$5\u201310, $5-$10, ¥500 | five to ten dollars, five to ten dollars, five hundred yen
#1, C#, #tag, issue#5 | number 1, C sharp, hashtag tag, issue number 5
2020-12-25; 12/25/2020 | December twenty fifth, twenty twenty; December twenty fifth, twenty twenty
25/12/05; 1.2.1999 | December twenty fifth, oh five; February first, nineteen ninety nine
Dec. 3, 1908 | December third, nineteen oh eight
on 3 Sept 2005, the 1st of May. | on the third of September two thousand five, the first of May.
don\u00b4t, don`t, don\u2019t, don\u02bct | don't, don't, don't, don't
\u22125°C, 1 km, 6'2" | -5 degrees Celsius, 1 kilometer, 6 foot 2
2+2=4, 1\u202f000 | 2 plus 2 equals 4, 1,000
1-2½ or 1/2-3/4 | 1 to two and a half or one half to three quarters
at -$5, A$7/hour | at minus five dollars, seven Australian dollars per hour
a **bold** word | a bold word
at -5 or so | at -5 or so
"""


@pytest.mark.parametrize("line", READINGS.strip().split("\n"), ids=lambda _: "")
def test_written_forms_are_read_as_a_person_would(line):
    written, said = line.split(" | ")
    assert plain_text(written) == said


@pytest.mark.parametrize(
    "text",
    [
        "COVID-19 and/or B-52",
        "call 555-1234 or 1-800-555-1999",
        "v1.2.3 at 10:30",
        "3.1415, 1,999, 1980s",
        "1234 cafés 猫",
    ],
)
def test_other_text_is_left_alone(text):
    assert plain_text(text) == text


def test_a_date_that_reads_two_ways_draws_a_warning():
    with pytest.warns(InputWarning, match="01/02/2024 is read as January 2"):
        assert plain_text("01/02/2024") == "January second, twenty twenty four"


@pytest.mark.filterwarnings("ignore::ldmtorch.errors.InputWarning")
@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from([*"0123/-.,$€¥#²⁻½^ m\u2013", "1999", "00", "May "])).map("".join))
def test_nothing_that_festival_misreads_is_left(text):
    assert not set(plain_text(text)) & set("$€¥#²½")
