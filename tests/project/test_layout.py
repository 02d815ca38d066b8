"""The module reads from the top: the paper, what goes beyond it, and the interface."""

import ast
import inspect
import re
from bisect import bisect

import pytest
from support import ROOT

import mdpnas

SOURCE = (ROOT / "mdpnas.py").read_text()
BODY = ast.parse(SOURCE).body


def headings(pattern):
    return [i for i, line in enumerate(SOURCE.splitlines(), 1) if re.match(pattern, line)]


def defined_by(node):
    if isinstance(node, ast.Assign):
        return [name.id for name in ast.walk(node.targets[0]) if isinstance(name, ast.Name)]
    return [node.name] if isinstance(node, ast.FunctionDef | ast.ClassDef) else []


def names_in(node):
    """Yield the names that some code reads, also inside the quotes of a type."""
    for part in ast.walk(node):
        if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Load):
            yield part.id
        types = [getattr(part, field, None) for field in ("annotation", "returns")]
        types += [part] if isinstance(part, ast.Subscript) else []  # as in an alias
        for text in (x for kind in filter(None, types) for x in ast.walk(kind)):
            if isinstance(text, ast.Constant) and isinstance(text.value, str):
                yield from re.findall(r"\b_?[A-Z]\w+", text.value)


@pytest.mark.slow
def test_each_section_of_the_module_uses_only_those_above_it():
    sections = headings(r"# \d+\. ")
    home = {name: bisect(sections, node.lineno) for node in BODY for name in defined_by(node)}
    later = {
        (defined_by(node)[0], name)
        for node in filter(defined_by, BODY)
        for name in names_in(node)
        if re.match("_|[A-Z]", name) and home.get(name, 0) > bisect(sections, node.lineno)
    }
    assert later == set()


def test_the_layout_test_sees_a_quoted_annotation():
    code = 'def f(x: "list[Result]") -> "_Late": ...\nAlias = Callable[["Agent"], int]'
    assert {"Result", "_Late", "Agent"} <= set(names_in(ast.parse(code)))


@pytest.mark.slow
def test_the_module_puts_the_paper_first_and_every_public_name_last():
    paper, beyond, interface = headings(r"# Part I+\. ")
    assert paper < inspect.getsourcelines(mdpnas._Learner)[1] < beyond <= 1300
    for name in set(mdpnas.__all__) - {"Interval"}:  # which the mathematics uses too
        assert re.search(
            rf"^(def|class) {name}\b", "\n".join(SOURCE.splitlines()[interface:]), re.M
        )


@pytest.mark.parametrize("name", mdpnas.__all__)
def test_public_signatures_have_real_types(name):
    (node,) = (node for node in BODY if name in defined_by(node))
    for part in [node] if isinstance(node, ast.FunctionDef) else node.body:
        if isinstance(part, ast.FunctionDef) and not re.match("_[^_]", part.name):
            assert not re.search(
                r"\bAny\b", f"{ast.unparse(part.args)} {ast.unparse(part.returns)}"
            )
