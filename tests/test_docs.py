import doctest
import importlib
import pkgutil
import re

import pytest

import gof_gee
from benchmarks import evidence
from docs.refresh import DOCS, PAGES, refreshed
from gof_gee import __main__ as example
from gof_gee.checks import BUILT_IN
from gof_gee.checks.registry import TESTS


@pytest.fixture(autouse=True)
def sandbox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    for name in [name for name, test in TESTS.items() if test not in BUILT_IN]:
        del TESTS[name]
        delattr(gof_gee.GofAccessor, name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text = page.read_text(encoding="utf-8")
    assert refreshed(page).split() == text.split()
    assert evidence.filled(text) == text
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert target.startswith("http") or (page.parent / target).exists()


def test_docstring_examples():
    names = [each.name for each in pkgutil.walk_packages(gof_gee.__path__, "gof_gee.")]
    page = (DOCS / "api.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], given := {})
    results = [doctest.testmod(importlib.import_module(name), extraglobs=given) for name in names]
    assert sum(each.failed for each in results) == 0 < sum(each.attempted for each in results)


def test_the_example_command(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr("sys.argv", ["gof_gee", "report.png"])
    example.main()
    first, second = " ".join(capsys.readouterr().out.split()).split("GEE goodness of fit")[1:]
    assert "time + severe + drug" in first and "The model is rejected" in first
    assert "time * drug + severe" in second and "The model is not rejected" in second
    assert (tmp_path / "report.png").stat().st_size > 10_000
