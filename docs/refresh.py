"""Run the manual's examples, and rewrite their output and pictures: python -m docs.refresh.

A page's ``python`` blocks run in order, in one namespace. A ``text`` block that directly follows
one holds what it prints. The tests run the same blocks, and compare that output.
"""

import contextlib
import io
import os
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]

_EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.S)


def refreshed(page):
    """The page with fresh output. Its pictures are written to the working directory."""
    namespace = {"__name__": "__main__"}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example[2], page.name, "exec"), namespace)
        lines = [line.rstrip() + "\n" for line in printed.getvalue().splitlines()]
        return example[1] + (f"\n```text\n{''.join(lines)}```\n" if lines else "")

    return _EXAMPLE.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    os.chdir(DOCS / "img")
    for page in PAGES:
        page.write_text(refreshed(page), encoding="utf-8")
