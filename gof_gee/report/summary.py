"""A summary made of paragraphs and tables, rendered as text, HTML or LaTeX."""

from __future__ import annotations

import html
import math
import re
import textwrap
from collections.abc import Sequence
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


def format_pvalue(pvalue: float) -> str:
    """Three decimals, or more for a small value. Never 0."""
    if math.isnan(pvalue):
        return ""
    if pvalue >= 0.001:
        return f"{pvalue:.4f}" if pvalue < 0.1 else f"{pvalue:.3f}"
    if pvalue >= 0.0001:
        return f"{pvalue:.4f}"
    return f"{pvalue:.1e}" if pvalue > 1e-300 else "<1e-300"


def pvalue_text(pvalue: float, n_resamples: int | None) -> str:
    """A p-value that is as small as the sign flips allow, or below 0.001, is given as a bound."""
    if n_resamples is not None and pvalue <= 1.0001 / (n_resamples + 1):
        unit = 10.0 ** math.floor(math.log10(pvalue) + 1e-9)
        bound = (
            10 * unit
            if 4.99 * unit < pvalue < 0.01
            else (math.floor(pvalue / unit + 1e-9) + 1) * unit
        )
        return f"<{bound:.8f}".rstrip("0").rstrip(".")
    if pvalue < 0.001:
        return "<0.001"
    return "" if math.isnan(pvalue) else f"{pvalue:.{4 if round(pvalue, 3) == 0.05 else 3}f}"


def stated(pvalue: float, n_resamples: int | None) -> str:
    """``"p = 0.012"`` or ``"p < 0.001"``."""
    text = pvalue_text(pvalue, n_resamples)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def _latex(text: str) -> str:
    return re.sub(r"\s+", " ", "".join(_LATEX.get(char, char) for char in text))


@dataclass(frozen=True)
class Paragraph:
    text: str
    item: bool = False  # one of a list
    code: bool = False
    label: str = ""  # in the margin. A space continues the label before
    call: bool = False  # Python code that may be broken between its arguments

    def as_text(self) -> str:
        margin = self.label.ljust(_MARGIN) if self.label else ("    " if self.code else "")
        first, later = ("- ", "  ") if self.item else (margin, " " * len(margin))
        if self.call:
            return _wrapped_call(self.text, first, later)
        if self.code:  # it breaks only between terms or arguments
            return _wrapped_code(self.text, first, later)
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


def _wrapped_code(code: str, first: str, later: str) -> str:
    """A formula breaks before a plus sign. Python stays on one line, so that it can be pasted."""
    if ".fit(" not in code:
        code = re.sub(r" (?!\+ )", "\0", code)
        code = textwrap.fill(
            code, WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
        )
        return code.replace("\0", " ")
    return first + code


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
