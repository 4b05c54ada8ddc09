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
10², x³, 10⁻⁶, 2^10 | ten squared, x cubed, ten to the power of minus six, two to the power of ten
5 m², H₂O | five square meters, H two O
a claim¹ is made.² | a claim is made.
1990\u20131995, 1914-18 | nineteen ninety to nineteen ninety five, nineteen fourteen to eighteen
pp. 10\u201320, 1.5-2 kg | pages ten to twenty, one point five to two kilograms
5%\u201310% | five percent to ten percent
9:00\u201317:00, Monday\u2013Friday | nine o'clock to seventeen hundred, Monday to Friday
$1, $5.50, £0.01, €3 | one dollar, five dollars and fifty cents, one penny, three euros
$1,000 or $2.5m or £3 billion | one thousand dollars or two point five million dollars or three billion pounds
5,50 € or 20€ or 50¢ | five euros and fifty cents or twenty euros or fifty cents
$5\u201310, $5-$10, ¥500 | five to ten dollars, five to ten dollars, five hundred yen
#1, C#, #tag, issue#5 | number one, C sharp, hashtag tag, issue number five
2020-12-25; 12/25/2020 | December twenty fifth, twenty twenty; December twenty fifth, twenty twenty
25/12/05; 1.2.1999 | December twenty fifth, oh five; February first, nineteen ninety nine
Dec. 3, 1908 | December third, nineteen oh eight
on 3 Sept 2005, the 1st of May. | on the third of September two thousand five, the first of May.
don\u00b4t, don`t, don\u2019t, don\u02bct | don't, don't, don't, don't
\u22125°C, 1 km, 6'2" | minus five degrees Celsius, one kilometer, six foot two
2+2=4, 1\u202f000 | two plus two equals four, one thousand
1-2½ or 1/2-3/4 | one to two and a half or one half to three quarters
at -$5, A$7/hour | at minus five dollars, seven Australian dollars per hour
a **bold** word | a bold word
at -5, -0.5 or \u2013.25% | at minus five, minus zero point five or minus zero point two five percent
(-3.5), x=-1, "-2nd" | (minus three point five), x equals minus one, "minus second"
$-5, -5€, -1/2, -10--5 | minus five dollars, minus five euros, minus one half, minus ten to minus five
5 - 3 = 2, 2 - 1, 2e-3 | five minus three equals two, two to one, two times ten to the power of minus three
64MB, 64 MB, a 64MB card | sixty four megabytes, sixty four megabytes, a sixty four megabyte card
120ms, 2.4GHz, 9MB/s | one hundred twenty milliseconds, two point four gigahertz, nine megabytes per second
9 m2, the 1970s\u201380s | nine square meters, the nineteen seventies to eighties
1h30min, 5m, 5m users | one hour thirty minutes, five meters, five million users
48XY, B52, A4, 5A, COVID-19 | forty eight XY, B fifty two, A-four, five-A, COVID-nineteen
1980s, '90s, 2000's | nineteen eighties, nineties, two thousands
F-16s, 16s | F-sixteens, sixteen seconds
x ≠ √2 or ∞ | x is not equal to the square root of two or infinity
her 30s, wait 30s | her thirties, wait thirty seconds
10:05, 5.30pm, 7 a.m., 3:2 | ten oh five, five thirty P.M., seven A.M., three to two
Henry VIII, World War I, the part I like | Henry the eighth, World War one, the part I like
555-0134, 007, v1.2.3 | five five five, zero one three four, zero zero seven, v one point two point three
10 000, 1,00,000, 1,2 | ten thousand, one hundred thousand, one, two
the 1984 vote, 1984 cats | the nineteen eighty four vote, one thousand nine hundred eighty four cats
...so…we left . . . at 5...6 | so... we left... at five... six
a,b;c:d!e?f(g)h[1] | a, b; c: d! e? f (g) h (one)
and/or, a_b ~c~ <d> ----- e\u2014f -> g | and or, a b c d, e, f, g
R&D, you & me, cat(s), left.then | R-and-D, you and me, cats, left. then
https://a.org/b_c or me@d.net | a dot org slash b underscore c or me at d dot net
"""


@pytest.mark.parametrize("line", READINGS.strip().split("\n"), ids=lambda _: "")
def test_written_forms_are_read_as_a_person_would(line):
    written, said = line.split(" | ")
    assert plain_text(written) == said


@pytest.mark.parametrize(
    "text", ["cafés 猫", "the U.S.A., e.g. example.com", '"Don\'t," (he said); well-known?']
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
    assert not set(plain_text(text)) & set("$€¥#²½/^0123456789")
