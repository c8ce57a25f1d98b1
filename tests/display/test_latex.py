"""LaTeX that needs no package and stays in the margins. Nothing here runs TeX."""

import re
import unicodedata

import pytest

from gof_gee import GofWarning
from gof_gee.display.latex_text import escape
from gof_gee.display.summary import Paragraph, Summary, Table
from tests.helpers import fit, study


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("≥65", r"\ensuremath{\geq}65"),
        ("IL1β", r"IL1\ensuremath{\beta}"),
        ("Δλ", r"\ensuremath{\Delta}\ensuremath{\lambda}"),
        ("\N{MICRO SIGN}g/m²", r"\ensuremath{\mu}g/m\textsuperscript{2}"),
        ("CO₂", r"CO\textsubscript{2}"),
        ("1½", r"1\textsuperscript{1}/\textsubscript{2}"),
        ("37℃", r"37\textdegree{}C"),
        ("naïve", r"na\"{\i}ve"),
        ("β\N{COMBINING CIRCUMFLEX ACCENT}", r"\ensuremath{\hat{\beta}}"),
        ("ễ", r"\ensuremath{\tilde{\hat{\mathrm{e}}}}"),
        ("ą", r"{\fontencoding{T1}\selectfont\k{a}}"),
        ("a--b", "a-{}-b"),
        ("\0", "{[}U+0000{]}"),
    ],
)
def test_text_keeps_its_meaning(text, latex):
    assert escape(text) == latex
    assert escape(unicodedata.normalize("NFD", text)) == latex


def test_code_takes_from_the_typewriter_font_only_what_that_has():
    latex = escape("'a\N{EN DASH}b'", code=True)
    assert latex == r"\textquotesingle{}a\textrm{\textendash{}}b\textquotesingle{}"


def test_every_character_gives_balanced_ascii():
    for code_point in [*range(0x3400), 0xD800, 0xFB01, 0x1F600]:
        latex = escape(chr(code_point))
        bare = re.sub(r"\\.", "", latex)
        assert latex and latex.isascii() and bare.count("{") == bare.count("}")


def test_what_pdflatex_lacks_is_kept_and_named():
    summary = Summary("中", [Paragraph("й 😀")])
    with pytest.warns(GofWarning, match=r"'中' \(U\+4E2D\), 'й' \(U\+0439\), '😀'"):
        latex = summary.as_latex()
    assert latex.startswith(r"\providecommand{\gofchar}") and latex.isascii()
    kept = bytes.fromhex("".join(re.findall(r"\^\^(..)", latex)))
    assert kept.decode() == "中й😀"
    assert summary._repr_latex_() == latex  # and a notebook gets no warning


def test_a_long_word_can_break_and_loses_nothing():
    word = "systolic_" * 6 + "W" * 80
    for block in (Paragraph(word), Paragraph(word, code=True), Table([[word, "1.5"]], "lr")):
        latex = block.as_latex()
        assert r"\raggedright" in latex and "W" * 30 not in latex
        assert word.replace("_", r"\_") in latex.replace(r"\allowbreak{}", "")


def test_a_table_that_fits_is_a_plain_tabular():
    latex = Table([["age", "0.25"]], "lr", ["term", "p"]).as_latex()
    assert r"\begin{tabular}{lr}" in latex and r"age & 0.25 \\" in latex


def test_a_wide_and_long_table_continues_below_with_its_names():
    header = ["name", *(f"c{column}" for column in range(15))]
    rows = [[f"r{row}", *(f"{row}.{column:04}" for column in range(15))] for row in range(70)]
    latex = Table(rows, "l" + "r" * 15, header).as_latex()
    found = {}
    for tabular in latex.split(r"\begin{tabular}")[1:]:
        top, *body = [line.split(" & ") for line in re.findall(r"(.*) \\\\", tabular)]
        assert len(top) < 10 and len(body) < 45  # the lines of a page in 12 points
        for name, *cells in body:
            found |= {(name, column): cell for column, cell in zip(top[1:], cells, strict=True)}
    assert found == {(row[0], header[at]): row[at] for row in rows for at in range(1, 16)}


def test_the_summaries_of_a_fit_are_ascii():
    data = study().rename(columns={"x": "IL1β"})
    data["site"] = data.site.map({"north": "≤ 5 °C", "south": "5 ± 2", "east": "Zürich"})
    res = fit(data, "normal ~ IL1β + site")
    for summary in (res.gof().summary(full=True), res.gof.effect("site").summary()):
        assert summary.as_latex().isascii()
    assert r"IL1\ensuremath{\beta}" in res.gof.effect("IL1β")._repr_latex_()
