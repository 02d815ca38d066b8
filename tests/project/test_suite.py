"""The test files stand alone, so that any of them can be moved or run by itself."""

import ast
from collections import Counter

from support import ROOT

FILES = sorted((ROOT / "tests").rglob("*.py"))


def imported_names(path):
    """Yield each part of each dotted name that a file imports, at any depth of its code."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for name in getattr(node, "module", None) or "", *(x.name for x in node.names):
                yield from name.split(".")


def test_no_test_file_or_helper_imports_a_test_file():
    tests = {path.stem for path in FILES if path.stem.startswith("test_")}
    assert len(tests) > 50
    assert [(path.name, x) for path in FILES for x in imported_names(path) if x in tests] == []


def test_no_two_test_files_share_a_name():
    """The folders are not packages, so a file's name alone is its module's."""
    assert [name for name, n in Counter(path.name for path in FILES).items() if n > 1] == []
