"""A name means one thing."""

import ast
import inspect
from collections import Counter
from pathlib import Path

import osejax

FILES = list(Path(osejax.__file__).parent.rglob("*.py"))


def test_no_two_classes_share_a_name():
    bodies = [ast.parse(file.read_text(encoding="utf-8")).body for file in FILES]
    names = Counter(n.name for body in bodies for n in body if isinstance(n, ast.ClassDef))
    assert names["Result"] and not [name for name, count in names.items() if count > 1]


def test_no_module_shares_a_name_with_an_exported_function():
    exported = [(m, name) for m in (osejax, osejax.search, osejax.stl) for name in m.__all__]
    functions = {name for module, name in exported if not inspect.ismodule(getattr(module, name))}
    assert not functions & {file.stem for file in FILES}
