"""A summary made of paragraphs and tables, rendered as text, HTML or LaTeX."""

from __future__ import annotations

import html
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

WIDTH = 88

_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "{''}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def format_pvalue(pvalue: float) -> str:
    """Three decimals, or more for a small value. Never 0."""
    if math.isnan(pvalue):
        return ""
    if pvalue >= 0.001:
        return f"{pvalue:.4f}" if pvalue < 0.1 else f"{pvalue:.3f}"
    if pvalue >= 0.0001:
        return f"{pvalue:.4f}"
    return f"{pvalue:.1e}" if pvalue > 1e-300 else "<1e-300"


def _latex(text: str) -> str:
    return re.sub(r"\s+", " ", "".join(_LATEX.get(char, char) for char in text))


@dataclass(frozen=True)
class Paragraph:
    text: str
    item: bool = False  # one of a list
    code: bool = False

    def as_text(self) -> str:
        if self.code:
            return f"    {self.text}"
        first, later = ("- ", "  ") if self.item else ("", "")
        return textwrap.fill(
            self.text,
            WIDTH,
            initial_indent=first,
            subsequent_indent=later,
            break_long_words=False,
            break_on_hyphens=False,
        )

    def as_html(self) -> str:
        text = _html(self.text)
        text = f"<code>{text}</code>" if self.code else text
        return f'<p style="margin: 0.3em 0; max-width: 50em">{"&bull; " * self.item}{text}</p>'

    def as_latex(self) -> str:
        text = rf"\texttt{{{_latex(self.text)}}}" if self.code else _latex(self.text)
        return r"\par\noindent " + r"$\bullet$ " * self.item + text


def _html(text: str) -> str:
    # A span of its own keeps a notebook's MathJax from pairing dollar signs.
    return html.escape(text).replace("$", "<span>$</span>")


@dataclass(frozen=True)
class Table:
    rows: Sequence[Sequence[str]]
    align: str  # "l" or "r" for each column
    header: Sequence[str] = ()

    def as_text(self) -> str:
        every = [self.header, *self.rows] if self.header else self.rows
        widths = [max(len(row[at]) for row in every) for at in range(len(self.align))]
        lines = [
            "  ".join(
                cell.ljust(width) if side == "l" else cell.rjust(width)
                for cell, width, side in zip(row, widths, self.align, strict=True)
            ).rstrip()
            for row in every
        ]
        rule = "-" * WIDTH
        return "\n".join([rule, lines[0], rule, *lines[1:], rule] if self.header else lines)

    def as_html(self) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            sides = ("left" if side == "l" else "right" for side in self.align)
            cells = (
                f'<{tag} style="text-align: {side}">{_html(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        head = f"<thead>{line(self.header, 'th')}</thead>" if self.header else ""
        body = "".join(line(row, "td") for row in self.rows)
        return f'<table class="simpletable">{head}<tbody>{body}</tbody></table>'

    def as_latex(self) -> str:
        def line(row: Sequence[str]) -> str:
            return " & ".join(map(_latex, row)) + r" \\"

        head = [r"\hline", line(self.header), r"\hline"] if self.header else []
        foot = [r"\hline"] if self.header else []
        body = "\n".join([*head, *map(line, self.rows), *foot])
        begin = rf"\par\medskip\noindent{{\footnotesize\begin{{tabular}}{{{self.align}}}"
        return f"{begin}\n{body}\n" + r"\end{tabular}}\par\medskip"


@dataclass(frozen=True, repr=False)
class Summary:
    """A summary in the manner of statsmodels: print it, or use `as_html` or `as_latex`."""

    title: str
    blocks: Sequence[Paragraph | Table]

    def as_text(self) -> str:
        rule = "=" * WIDTH
        body = [block.as_text() for block in self.blocks]
        return "\n".join([self.title.center(WIDTH).rstrip(), rule, *body, rule])

    def as_html(self) -> str:
        body = "\n".join(block.as_html() for block in self.blocks)
        return f"<div>\n<h4>{_html(self.title)}</h4>\n{body}\n</div>"

    def as_latex(self) -> str:
        body = "\n".join(block.as_latex() for block in self.blocks)
        return rf"\par\noindent\textbf{{{_latex(self.title)}}}" + f"\n{body}\n"

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


class ShowsSummary:
    """Makes print() and a notebook cell show `summary()`."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _repr_latex_(self) -> str:
        return self.summary().as_latex()
