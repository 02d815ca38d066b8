import doctest
import re
import sys

import pytest
from support import ROOT

import mdpnas

PAGES = [ROOT / "README.md", ROOT / "data/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.slow
def test_the_examples_in_docstrings_run():
    failed, attempted = doctest.testmod(mdpnas)
    assert attempted and not failed


@pytest.mark.slow
@pytest.mark.parametrize("page", [x for x in PAGES if "```pycon" in x.read_text()], ids=name_of)
def test_the_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "\n".join(re.findall(r"```pycon\n(.*?)```", page.read_text(), re.S))
    examples = doctest.DocTestParser().get_doctest(text, {}, page.name, page.name, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert attempted and not failed


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_in_the_docs_lead_to_files(page):
    links = re.findall(r"\]\((?!http|#)([^)#\s]+)[^)]*\)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_anchors_and_private_names_in_the_docs_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\(([^)#\s:]*)#([^)]+)\)", text):
        titles = re.findall(
            r"^#+ (.*)", (page.parent / target if target else page).read_text(), re.M
        )
        assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles]
    for name in re.findall(r"(?:`|   )(_[A-Za-z]\w+)", text):
        assert hasattr(mdpnas, name), name


def test_the_readmes_examples_need_only_the_module():
    imported = re.findall(r">>> (?:import|from) (.*)", (ROOT / "README.md").read_text())
    assert set(imported) - sys.stdlib_module_names == {"mdpnas"}


def test_the_public_names_are_those_listed_and_documented():
    own = {n for n, v in vars(mdpnas).items() if getattr(v, "__module__", "") == "mdpnas"}
    assert {name for name in own if name[0] != "_"} == set(mdpnas.__all__)
    assert all(getattr(mdpnas, name).__doc__ for name in mdpnas.__all__)


def test_the_page_of_names_lists_every_public_name_once():
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/names.md").read_text(), re.M)
    assert sorted(listed) == sorted(mdpnas.__all__)
