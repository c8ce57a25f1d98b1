"""Write the typed signatures of res.gof's tests from their classes: python -m docs.stubs."""

import inspect
import re
import textwrap
from pathlib import Path

import gof_gee
from gof_gee._methods import TestMethods
from gof_gee.checks import BUILT_IN

STUB = Path(gof_gee.__file__).with_name("_methods.pyi")

_HEAD = """# Written by `python -m docs.stubs` from the classes in checks/. Do not edit.
# ruff: noqa
# fmt: off
from collections.abc import Sequence
from typing import Any

from gof_gee._arrays import Seed
from gof_gee.checks.base import GofTest
{results}

def add_method(owner: type, test: type[GofTest]) -> None: ...

class TestMethods:
"""


def stub():
    methods, imports = [], set()
    for test in BUILT_IN:
        method = getattr(TestMethods, test.name)
        signature = re.sub(r"(: |-> )'([^']*)'", r"\1\2", str(inspect.signature(method)))
        docstring = textwrap.indent(f'"""{inspect.getdoc(method)}\n"""', " " * 8)
        methods.append(f"    def {test.name}{signature}:\n{docstring}\n")
        result = inspect.get_annotations(test.conclude, eval_str=True)["return"]
        imports.add(f"from {result.__module__} import {result.__name__}")
    return _HEAD.format(results="\n".join(sorted(imports))) + "\n".join(methods)


if __name__ == "__main__":
    STUB.write_text(stub(), encoding="utf-8")
