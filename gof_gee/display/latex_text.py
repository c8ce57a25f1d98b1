"""Any text as ASCII that pdflatex sets with no package, and an estimate of its width.

Unicode's own data give the accented, Greek, raised and lowered letters, so only signs need a table.
"""

from __future__ import annotations

import re
import unicodedata

# A character that LaTeX's own fonts lack is written \gofchar{code point}{UTF-8 bytes}. It is passed
# on to XeTeX, to LuaTeX, and to a document whose packages define it. Else its code point is shown.
FALLBACK = (
    r"\providecommand{\gofchar}[2]{\ifdefined\Umathcode\symbol{\string"
    r'"#1}\else\ifcsname u8:\detokenize{#2}\endcsname#2\else{[}U+#1{]}\fi\fi}'
)

_ASCII = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "{''}",
    # At the start of a table's row, [ and * would be read as options of the line break before.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_STRAIGHT_QUOTES = {'"': r"\symbol{34}", "'": r"\textquotesingle{}"}  # so that code can be pasted


def _commands(pairs: str) -> dict[str, str]:
    """From a list of characters, each followed by the name of its command."""
    return {pair[0]: "\\" + pair[1:] for pair in pairs.split()}


_TEXT = _commands(
    """ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi ȷj §S ¶P †dag ‡ddag …ldots •textbullet °textdegree
    –textendash —textemdash ―textemdash ‒textendash ‘textquoteleft ’textquoteright ʼtextquoteright
    “textquotedblleft ”textquotedblright ´textasciiacute ¡textexclamdown ¿textquestiondown £pounds
    €texteuro ¥textyen ¢textcent ©copyright ®textregistered ™texttrademark ‰textperthousand
    №textnumero"""  # noqa: RUF001
)
# These are in LaTeX's T1 fonts only, which a document has without asking.
_T1_TEXT = _commands(
    """ðdh ÐDH þth ÞTH đdj ĐDJ ŋng ŊNG «guillemotleft »guillemotright ‹guilsinglleft
    ›guilsinglright „quotedblbase ‚quotesinglbase"""  # noqa: RUF001
)
_MATH = {
    **_commands(
        """≥geq ≤leq ⩾geq ⩽leq ≧geq ≦leq ≠neq ≈approx ≃simeq ≅cong ≡equiv ∼sim ∝propto ≪ll ≫gg ±pm
        ∓mp ×times ÷div ·cdot ⋅cdot ∙bullet ∗ast ∘circ √surd ∞infty ∑Sigma ∏Pi ∫smallint ∂partial
        ∆Delta ∇nabla ∈in ∉notin ⊂subset ⊃supset ⊆subseteq ⊇supseteq ∩cap ∪cup ∅emptyset ∧wedge
        ∨vee ¬neg ∀forall ∃exists ⊥perp ⊕oplus ⊗otimes →rightarrow ←leftarrow ↔leftrightarrow
        ↑uparrow ↓downarrow ⇒Rightarrow ⇐Leftarrow ⇔Leftrightarrow ⟨langle ⟩rangle ℓell µmu
        εvarepsilon ϵepsilon φvarphi ϕphi ϑvartheta ϖvarpi ϱvarrho ςvarsigma λlambda
        ΛLambda"""  # noqa: RUF001
    ),
    "\N{MINUS SIGN}": "-",
    "\N{PRIME}": "{}'",
    "\N{DOUBLE PRIME}": "{}''",
    # TeX has no commands for the Greek letters that look like Latin ones.
    **{
        greek: rf"\mathrm{{{latin}}}"
        for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)  # noqa: RUF001
    },
}
_PLAIN = {"\N{HYPHEN}": "-", "\N{FRACTION SLASH}": "/", "\N{DIVISION SLASH}": "/"}

# Each combining mark above a letter, with its command in text and in mathematics.
_ABOVE = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0305": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030b": ("H", ""),
    "\u030c": ("v", "check"),
}
_OGONEK = "\u0328"
_BELOW = {"\u0323": "d", "\u0326": "textcommabelow", "\u0327": "c", _OGONEK: "k", "\u0331": "b"}

# Upper bounds on widths in Computer Modern, in ems. Any other character is given 1.05.
_WIDTHS = {
    **dict.fromkeys("ABCDEFGHIJKLNOPQRSTUVXYZw+=<>&@", 0.8),
    **dict.fromkeys("©®‰", 1.2),
    **dict.fromkeys("bdghknpquvxy", 0.56),
    **dict.fromkeys('0123456789aceoz_/*?$"~^`\\{}|', 0.51),
    **dict.fromkeys("fjrst()- ", 0.4),
    **dict.fromkeys("il.,:;!'[]", 0.28),
}
_CODE_POINT_WIDTH = 6.0  # of "[U+1F600]"


def escape(text: str, *, code: bool = False) -> str:
    """LaTeX that shows `text`. `code` is for the typewriter font."""
    pieces = [_in_code(each) if code else _in_text(each) for each in letters(text)]
    for at in range(len(pieces) - 1):
        if pieces[at] in ("-", ",", "'") and pieces[at + 1] == pieces[at]:
            pieces[at] += "{}"  # or the two would join, as a dash or a quotation mark
    return "".join(pieces)


def letters(text: str) -> list[str]:
    """The characters of the text, each with the combining marks that follow it."""
    found: list[str] = []
    for char in unicodedata.normalize("NFC", text):
        if found and unicodedata.combining(char):
            found[-1] += char
        else:
            found.append(char)
    return found


def width(text: str) -> float:
    """At least the width of the text when it is set, in ems."""
    return sum(_letter_width(letter) for letter in letters(text))


def _letter_width(letter: str) -> float:
    if letter in _WIDTHS:
        return _WIDTHS[letter]
    if _set(letter) is None:
        return _CODE_POINT_WIDTH * len(letter)
    spelt_out = letters(unicodedata.normalize("NFKC", letter))  # as a fraction or a numeral is
    return 1.05 * len(spelt_out)


def lacking(latex: str) -> list[str]:
    """The characters that escaped text leaves to the `FALLBACK`."""
    code_points = re.findall(r"\\gofchar\{([0-9A-F]+)\}", latex)
    return [chr(int(each, 16)) for each in dict.fromkeys(code_points)]


def _in_text(letter: str) -> str:
    """A letter that cannot be set whole is written character by character."""
    return _set(letter) or "".join(_set(char) or _by_code_point(char) for char in letter)


def _in_code(letter: str) -> str:
    if letter.isascii():
        return _STRAIGHT_QUOTES.get(letter) or _in_text(letter)
    if _set(letter) is None:
        return _in_text(letter)
    # The typewriter font has other signs in the places of dashes, curly quotes and some accents.
    return rf"\textrm{{{_in_text(letter)}}}"


def _set(letter: str) -> str | None:
    """The LaTeX for a character with its marks, or None if LaTeX's own fonts lack it."""
    letter = _PLAIN.get(letter, letter)
    if letter.isascii():
        return _ASCII.get(letter, letter) if letter.isprintable() else None
    if letter in _TEXT:
        return _TEXT[letter] + "{}"
    if letter == "\N{OGONEK}":  # LaTeX defines it, but fails on it outside T1
        return _in_t1(r"\k{}")
    if letter in _T1_TEXT:
        return _in_t1(_T1_TEXT[letter])
    symbol = _math_symbol(letter)
    if symbol is not None:
        return rf"\ensuremath{{{symbol}}}"
    base, *marks = list(unicodedata.normalize("NFD", letter))
    return _accented(base, marks) if marks else _variant(letter)


def _math_symbol(letter: str) -> str | None:
    if letter in _MATH:
        return _MATH[letter]
    if not re.fullmatch("[\u0391-\u03a1\u03a3-\u03a9\u03b1-\u03c9]", letter):  # the Greek alphabet
        return None
    name = unicodedata.name(letter).split()[-1]  # "GREEK SMALL LETTER BETA"
    return "\\" + (name.lower() if letter.islower() else name.capitalize())


def _accented(base: str, marks: list[str]) -> str | None:
    above = [_ABOVE[mark] for mark in marks if mark in _ABOVE]
    below = [_BELOW[mark] for mark in marks if mark in _BELOW]
    symbol = _math_symbol(base)
    is_latin = base.isascii() and base.isalpha()
    if len(above) + len(below) < len(marks) or not (is_latin or symbol):
        return None

    if is_latin and len(above) <= 1:
        latex = f"\\{base}" if above and base in "ij" else base  # the accent replaces the dot
        for in_text, _ in above:
            latex = f"\\{in_text}{{{latex}}}"
    elif all(in_math for _, in_math in above):
        # Only mathematics can put an accent on a Greek letter, or on another accent.
        latex = symbol or rf"\mathrm{{{base}}}"
        for _, in_math in above:
            latex = f"\\{in_math}{{{latex}}}"
        latex = rf"\ensuremath{{{latex}}}"
    else:
        return None
    for command in below:
        latex = f"\\{command}{{{latex}}}"
    return _in_t1(latex) if _OGONEK in marks else latex


def _variant(char: str) -> str | None:
    """A character that Unicode defines by others: a superscript, a fraction or a ligature."""
    kind, _, code_points = unicodedata.decomposition(char).partition(" ")
    if kind not in ("<super>", "<sub>", "<fraction>", "<compat>", "<noBreak>"):
        return None
    parts = [_set(chr(int(each, 16))) for each in code_points.split()]
    if None in parts:
        return None
    latex = "".join(filter(None, parts))
    if kind == "<super>":
        return rf"\textsuperscript{{{latex}}}"
    if kind == "<sub>":
        return rf"\textsubscript{{{latex}}}"
    if kind == "<fraction>":  # on the line, one and a half would read as 11/2
        numerator, denominator = latex.split("/")
        return rf"\textsuperscript{{{numerator}}}/\textsubscript{{{denominator}}}"
    return latex


def _in_t1(latex: str) -> str:
    return rf"{{\fontencoding{{T1}}\selectfont{latex}}}"


def _by_code_point(char: str) -> str:
    code_point = f"{ord(char):04X}"
    if unicodedata.category(char) in ("Cc", "Cs"):  # a control code or half a pair is in no font
        return f"{{[}}U+{code_point}{{]}}"
    in_bytes = "".join(f"^^{byte:02x}" for byte in char.encode())
    return rf"\gofchar{{{code_point}}}{{{in_bytes}}}"
