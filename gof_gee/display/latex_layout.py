"""Paragraphs and tables in LaTeX that stay inside the margins, with no package.

Widths are estimates from above, in ems of the font in use.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from gof_gee.display.latex_text import escape, letters, width

Row = Sequence[str]

INDENT = "  "  # at the start of a row

_LINE = 38.0  # a line of the article class, at a table's size. It is 39 to 41, by the class's size
_GAP = 1.2  # between two columns
_WORD_IN_PARAGRAPH = 15.0  # a wider word may be broken. In typewriter type it can be twice this
_WORD_IN_CELL = 8.0  # a column is narrowed until it breaks words of this width, and no further
_NUMBER_IN_CELL = 16.0  # the same for a whole cell that is aligned on the right
_MOST_LINES = 40  # of one tabular, which cannot be broken between pages


def ragged(latex: str) -> str:
    """A paragraph. Names and formulas have too few places to break for it to be justified."""
    return rf"\par{{\raggedright\noindent {latex}\par}}"


def breakable(text: str, room: float = _WORD_IN_PARAGRAPH, *, code: bool = False) -> str:
    """Escaped text, with places to break in each word that is wider than `room`."""
    words = []
    for word in text.split():  # which also drops a blank line, the end of a paragraph
        pieces = [escape(piece, code=code) for piece in _pieces(word, room)]
        words.append(r"\allowbreak{}".join(pieces))
    return " ".join(words)


def _pieces(word: str, room: float) -> list[str]:
    """The word in pieces that fit, cut after punctuation where that is enough."""
    if width(word) <= room:
        return [word]
    pieces: list[str] = []
    for part in re.split(r"(?<=[_:=/(\[])|(?<=,)(?!\d)", word):
        pieces += [part] if width(part) <= room else letters(part)
    return [piece for piece in pieces if piece]


@dataclass(frozen=True)
class _Column:
    at: int  # its place in a row
    side: str  # "l" or "r"
    natural: float  # its width with each cell on one line
    least: float  # its width with the cells wrapped as far as is readable

    @classmethod
    def of(cls, at: int, side: str, header: Row, rows: Sequence[Row]) -> _Column:
        body = [row[at] for row in rows]
        cells = [header[at], *body] if header else body
        word = _widest([word for cell in cells for word in cell.split()])
        least = min(word, _WORD_IN_CELL)
        if side == "r":  # a number or an interval stays on one line
            least = max(least, min(_widest(body), _NUMBER_IN_CELL))
        return cls(at, side, _widest(cells), least)


def _widest(texts: Sequence[str]) -> float:
    return max(map(width, texts), default=0.0)


def table(header: Row, rows: Sequence[Row], align: str) -> str:
    """One tabular, or several under one another if it is too wide or too long for a page."""
    columns = [_Column.of(at, side, header, rows) for at, side in enumerate(align)]
    tabulars = []
    for panel in _panels(columns):
        widths = _widths(panel)
        for part in _parts(rows, widths):
            tabulars.append(_tabular(header, part, widths))
    return "\n".join(tabulars)


def _spare(widths: Sequence[float]) -> float:
    """What columns of these widths leave of the line."""
    return _LINE - sum(widths) - _GAP * len(widths)


def _panels(columns: list[_Column]) -> Iterator[list[_Column]]:
    """Sets of columns that fit side by side. Each repeats the columns that name the rows."""
    names = columns[:2] if [each.side for each in columns[:2]] == ["l", "l"] else columns[:1]
    panel = names
    for column in columns[len(names) :]:
        wider = [*panel, column]
        if _spare([each.least for each in wider]) < 0:
            yield panel
            wider = [*names, column]
        panel = wider
    yield panel


def _widths(panel: list[_Column]) -> dict[_Column, float]:
    """The widest columns are narrowed first, until all fit."""
    limit = _LINE
    while True:
        widths = {each: max(each.least, min(each.natural, limit)) for each in panel}
        if _spare(list(widths.values())) >= 0 or limit <= 0:
            return widths
        limit -= 0.25


def _parts(rows: Sequence[Row], widths: dict[_Column, float]) -> Iterator[list[Row]]:
    """Runs of rows that are short enough for a page to break between them."""
    part: list[Row] = []
    used = 0
    for row in rows:
        lines = max(_lines(row[column.at], room) for column, room in widths.items())
        if part and used + lines > _MOST_LINES:
            yield part
            part = []
            used = 0
        part.append(row)
        used += lines
    yield part


def _lines(cell: str, room: float) -> int:
    """Roughly how many a cell takes."""
    return math.ceil(width(cell) / room) if width(cell) > room else 1


def _tabular(header: Row, rows: Sequence[Row], widths: dict[_Column, float]) -> str:
    def line(row: Row) -> str:
        cells = [_cell(row[column.at], column, room) for column, room in widths.items()]
        return " & ".join(cells) + r" \\"

    lines = [line(row) for row in rows]
    if header:
        lines = [r"\hline", line(header), r"\hline", *lines, r"\hline"]
    kinds = "".join(_kind(column, room) for column, room in widths.items())
    size = rf"\footnotesize\setlength{{\tabcolsep}}{{{_GAP / 2}em}}"
    begin = rf"\par\medskip\noindent{{{size}\begin{{tabular}}{{{kinds}}}"
    return "\n".join([begin, *lines, r"\end{tabular}}\par\medskip"])


def _kind(column: _Column, room: float) -> str:
    """The column in a tabular's preamble. One that wraps grows with the document's line."""
    if room >= column.natural:
        return column.side
    return rf"p{{{room / _LINE:.3f}\linewidth}}"


def _cell(text: str, column: _Column, room: float) -> str:
    latex = breakable(text, room)
    is_indented = column.at == 0 and column.side == "l" and text.startswith(INDENT)
    if room >= column.natural or not latex:
        return rf"\quad {latex}" if is_indented else latex
    # The box keeps the alignment from redefining \\, and the strut keeps the row's depth.
    side = r"\raggedright" if column.side == "l" else r"\raggedleft"
    if is_indented:
        side += r"\leftskip=1em\relax"
        latex = breakable(text, room - 1)
    return rf"\parbox[t]{{\hsize}}{{{side} {latex}\strut}}"
