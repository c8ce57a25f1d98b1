"""A summary made of paragraphs and tables, rendered as text, HTML or LaTeX."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

WIDTH = 88
_MARGIN = 7  # for a paragraph's label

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


def _latex(text: str) -> str:
    return re.sub(r"\s+", " ", "".join(_LATEX.get(char, char) for char in text))


@dataclass(frozen=True)
class Paragraph:
    text: str
    item: bool = False  # one of a list
    code: bool = False
    label: str = ""  # in the margin. A space continues the label before
    call: bool = False  # Python code that may be broken between its arguments
    python: bool = False  # Python code that stays on one line, so that it can be pasted

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Up to release 0.3.0 only its text told Python from a formula."""
        python = state["code"] and "fit(" in state["text"]
        vars(self).update({"python": python} | state)

    def as_text(self) -> str:
        margin = self.label.ljust(_MARGIN) if self.label else ("    " if self.code else "")
        first, later = ("- ", "  ") if self.item else (margin, " " * len(margin))
        if self.call:
            return _wrapped_call(self.text, first, later)
        if self.python:
            return first + self.text
        if self.code:
            return _wrapped_formula(self.text, first, later)
        text = re.sub(r"\bp ([=<]) ", "p\0\\1\0", self.text)  # a p-value stays in one piece
        options: Any = {
            "initial_indent": first,
            "subsequent_indent": later,
            "break_on_hyphens": False,
        }
        return textwrap.fill(text, WIDTH, **options).replace("\0", " ")

    def as_html(self) -> str:
        text = _html(self.text)
        text = f'<code style="overflow-wrap: anywhere">{text}</code>' if self.code else text
        if self.label:
            label = f'<b style="flex: 0 0 4.2em">{_html(self.label)}</b>'
            return f'<p style="{_STYLE}; display: flex">{label}<span>{text}</span></p>'
        return f'<p style="{_STYLE}">{"&bull; " if self.item else ""}{text}</p>' if text else ""

    def as_latex(self) -> str:
        text = _latex(self.text)
        if self.code:  # the typewriter font has a straight quote, which can be pasted
            text = r"\texttt{" + text.replace("{''}", r"\symbol{34}") + "}"
        label = rf"\textbf{{{_latex(self.label)}}}\quad " if self.label.strip() else ""
        if not text:
            return r"\par\smallskip"
        text = r"\noindent " + (r"$\bullet$ " if self.item else "") + label + text
        return _ragged(text) if self.code else rf"\par{text}"


def _ragged(paragraph: str) -> str:
    """A formula has few places to break, and would overrun the margin if it were justified."""
    return rf"\par{{\raggedright{paragraph}\par}}"


GAP = Paragraph("")
_STYLE = "margin: 0.3em 0; max-width: 52em"


def _wrapped_formula(formula: str, first: str, later: str) -> str:
    """It breaks only before a plus sign: every other space is hidden from textwrap."""
    joined = re.sub(r" (?!\+ )", "\0", formula)
    text = textwrap.fill(
        joined, WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )
    return text.replace("\0", " ")


def _wrapped_call(code: str, first: str, later: str) -> str:
    """Inside a call's brackets a line may end anywhere but in a string."""
    strings = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
    joined = re.sub(strings, lambda found: found[0].replace(" ", "\0"), code)
    options: Any = {"break_on_hyphens": False, "break_long_words": False}
    text = textwrap.fill(joined, WIDTH, initial_indent=first, subsequent_indent=later, **options)
    return text.replace("\0", " ")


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
        return "\n".join(lines)

    def as_html(self) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            sides = ("left" if side == "l" else "right" for side in self.align)
            cells = (
                f'<{tag} style="text-align: {side}; padding: 0.15em 0.6em">{_html(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        head = f"<thead>{line(self.header, 'th')}</thead>" if self.header else ""
        body = "".join(line(row, "td") for row in self.rows)
        start = '<table class="simpletable" style="margin: 0.6em 0; color: inherit">'
        return f"{start}{head}<tbody>{body}</tbody></table>"

    def as_latex(self) -> str:
        def line(row: Sequence[str]) -> str:
            return " & ".join(map(_latex, row)) + r" \\"

        head = [r"\hline", line(self.header), r"\hline"] if self.header else []
        foot = [r"\hline"] if self.header else []
        body = "\n".join([*head, *map(line, self.rows), *foot])
        begin = rf"\par\medskip\noindent{{\footnotesize\begin{{tabular}}{{{self.align}}}"
        return f"{begin}\n{body}\n" + r"\end{tabular}}\par\medskip"


def count_lines(blocks: Iterable[Paragraph | Table]) -> int:
    """As text."""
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
        """A LaTeX fragment.

        Returns
        -------
        str

        Examples
        --------
        >>> text = res.gof.link().summary().as_latex()
        """
        body = "\n".join(block.as_latex() for block in self.blocks)
        return _ragged(rf"\noindent\textbf{{{_latex(self.title)}}}") + f"\n{body}\n"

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
