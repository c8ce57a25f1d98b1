"""A summary made of paragraphs and tables, rendered as text, HTML or LaTeX."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from gof_gee._errors import a_few, warn
from gof_gee.display import latex_layout, latex_text
from gof_gee.display.latex_layout import INDENT

WIDTH = 88
_MARGIN = 7  # for a paragraph's label
_STYLE = "margin: 0.3em 0; max-width: 52em"  # of a paragraph in HTML
_GLUE = "\0"  # stands in for a space at which textwrap must not break a line
_PYTHON_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""  # in either kind of quotes


@dataclass(frozen=True)
class Paragraph:
    text: str
    item: bool = False  # one of a list
    code: bool = False
    label: str = ""  # in the margin. A space continues the label before
    call: bool = False  # Python code that may be broken between its arguments
    python: bool = False  # Python code that stays on one line, so that it can be pasted

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of release 0.3.0 or earlier lacks `python`, and only its text can tell."""
        if "python" not in state:
            is_python = state["code"] and "fit(" in state["text"]
            state = state | {"python": is_python}
        for name, value in state.items():
            object.__setattr__(self, name, value)

    def as_text(self) -> str:
        first, later = self._indents()
        if self.call:
            return _wrapped_call(self.text, first, later)
        if self.python:
            return first + self.text
        if self.code:
            return _wrapped_formula(self.text, first, later)
        return _wrapped_prose(self.text, first, later)

    def _indents(self) -> tuple[str, str]:
        """What stands before the first line, and before each later one."""
        if self.item:
            return "- ", "  "
        if self.label:
            margin = self.label.ljust(_MARGIN)
            return margin, " " * len(margin)
        if self.code:
            return "    ", "    "
        return "", ""

    def as_html(self) -> str:
        text = _html(self.text)
        if self.code:
            text = f'<code style="overflow-wrap: anywhere">{text}</code>'
        if self.label:
            label = f'<b style="flex: 0 0 4.2em">{_html(self.label)}</b>'
            return f'<p style="{_STYLE}; display: flex">{label}<span>{text}</span></p>'
        if not text:  # a gap, which the paragraphs' own margins give
            return ""
        bullet = "&bull; " if self.item else ""
        return f'<p style="{_STYLE}">{bullet}{text}</p>'

    def as_latex(self) -> str:
        text = latex_layout.breakable(self.text, code=self.code)
        if not text:
            return r"\par\smallskip"
        if self.code:
            text = rf"\texttt{{{text}}}"
        if self.label.strip():
            text = rf"\textbf{{{latex_layout.breakable(self.label)}}}\quad {text}"
        bullet = r"$\bullet$ " if self.item else ""
        return latex_layout.ragged(bullet + text)


GAP = Paragraph("")


def _wrapped_prose(text: str, first: str, later: str) -> str:
    """A p-value stays in one piece."""
    glued = re.sub(r"\bp ([=<]) ", rf"p{_GLUE}\1{_GLUE}", text)
    return _filled(glued, first, later)


def _wrapped_formula(formula: str, first: str, later: str) -> str:
    """It breaks only before a plus sign."""
    glued = re.sub(r" (?!\+ )", _GLUE, formula)
    return _filled(glued, first, later)


def _wrapped_call(code: str, first: str, later: str) -> str:
    """Inside a call's brackets a line may end anywhere but in a string."""
    glued = re.sub(_PYTHON_STRING, lambda string: string[0].replace(" ", _GLUE), code)
    return _filled(glued, first, later, break_long_words=False)


def _filled(glued: str, first: str, later: str, *, break_long_words: bool = True) -> str:
    """Wrapped under the two indents, and with the glue turned back into spaces."""
    text = textwrap.fill(
        glued,
        WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_on_hyphens=False,
        break_long_words=break_long_words,
    )
    return text.replace(_GLUE, " ")


def _html(text: str) -> str:
    # A span of its own keeps a notebook's MathJax from pairing dollar signs.
    return html.escape(text).replace("$", "<span>$</span>")


@dataclass(frozen=True)
class Table:
    """A row whose first cell begins with `INDENT` stands under the one that heads it."""

    rows: Sequence[Sequence[str]]
    align: str  # "l" or "r" for each column
    header: Sequence[str] = ()

    def as_text(self) -> str:
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(len(row[at]) for row in rows) for at in range(len(self.align))]
        lines = []
        for row in rows:
            cells = [
                cell.ljust(width) if side == "l" else cell.rjust(width)
                for cell, width, side in zip(row, widths, self.align, strict=True)
            ]
            lines.append("  ".join(cells).rstrip())
        return "\n".join(lines)

    def as_html(self) -> str:
        sides = ["left" if side == "l" else "right" for side in self.align]

        def line(row: Sequence[str], tag: str) -> str:
            styles = [f"text-align: {side}; padding: 0.15em 0.6em" for side in sides]
            if row[0].startswith(INDENT):
                styles[0] += "; padding-left: 1.8em"
            cells = [
                f'<{tag} style="{style}">{_html(cell)}</{tag}>'
                for cell, style in zip(row, styles, strict=True)
            ]
            return f"<tr>{''.join(cells)}</tr>"

        head = f"<thead>{line(self.header, 'th')}</thead>" if self.header else ""
        body = "".join(line(row, "td") for row in self.rows)
        # statsmodels' own tables have this class, so the two are styled alike.
        start = '<table class="simpletable" style="margin: 0.6em 0; color: inherit">'
        return f"{start}{head}<tbody>{body}</tbody></table>"

    def as_latex(self) -> str:
        return latex_layout.table(self.header, self.rows, self.align)


def count_lines(blocks: Iterable[Paragraph | Table]) -> int:
    """How many lines the blocks take as text."""
    return sum(each.as_text().count("\n") + 1 for each in blocks)


def shortened(text: str, width: int = 2 * WIDTH - 20) -> str:
    """Cut between words. By default it then fits on two lines, beside a label."""
    return textwrap.shorten(text, width, placeholder=" ...")


@dataclass(frozen=True, repr=False)
class Summary:
    """A summary in the manner of statsmodels: print it, or use `as_html` or `as_latex`."""

    title: str
    blocks: Sequence[Paragraph | Table]

    def as_text(self) -> str:
        """Plain text, as it prints.

        Returns
        -------
        str

        Examples
        --------
        >>> text = res.gof.link().summary().as_text()
        """
        title = textwrap.fill(self.title, WIDTH, subsequent_indent="    ", break_on_hyphens=False)
        return "\n".join([title, *(block.as_text() for block in self.blocks)]).rstrip()

    def as_html(self) -> str:
        """An HTML fragment.

        Returns
        -------
        str

        Examples
        --------
        >>> text = res.gof.link().summary().as_html()
        """
        body = "\n".join(block.as_html() for block in self.blocks)
        return f"<div>\n<h4>{_html(self.title)}</h4>\n{body}\n</div>"

    def as_latex(self) -> str:
        """A LaTeX fragment, in ASCII. It needs no package, in a LaTeX of 2020 or later.

        Returns
        -------
        str

        Warns
        -----
        GofWarning
            If the text has characters that pdflatex's own fonts lack, such as Chinese, Cyrillic or
            emoji. Each then prints as its code point, like ``[U+4E2D]``, unless the document's
            packages define it. XeLaTeX and LuaLaTeX take it from the document's font.

        Notes
        -----
        Greek letters, accents and the common signs become LaTeX's commands. Long labels wrap, and
        a table too wide or too long for a page of the article class continues in another below it.

        Examples
        --------
        >>> text = res.gof.link().summary().as_latex()
        """
        latex = self._repr_latex_()
        lacking = latex_text.lacking(latex)
        if lacking:
            named = a_few(f"{char!r} (U+{ord(char):04X})" for char in lacking)
            warn(
                f"pdflatex may have no font for {named}, and then prints the code point. Rename "
                "the labels, or compile with XeLaTeX or LuaLaTeX and a font that has them."
            )
        return latex

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        """With no warning: a notebook asks for this at every display, though it shows the HTML."""
        title = latex_layout.ragged(rf"\textbf{{{latex_layout.breakable(self.title)}}}")
        blocks = [block.as_latex() for block in self.blocks]
        latex = "\n".join([title + r"\nopagebreak", *blocks, ""])
        return f"{latex_text.FALLBACK}\n{latex}" if latex_text.lacking(latex) else latex


class ShowsSummary:
    """Makes print() and a notebook cell show `summary()`."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _repr_latex_(self) -> str:
        return self.summary()._repr_latex_()
