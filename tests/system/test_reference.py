"""The reference page, and the docstrings that it is made from."""

import ast

from tests.support import reference
from tests.support.stack import ROOT


def test_the_page_says_what_the_docstrings_do():
    assert reference.PAGE.read_text() == reference.render(), "Run: python -m tests.support.reference"


def test_every_name_on_the_page_has_a_docstring():
    entries = [entry for module in reference.MODULES for entry in reference.entries(module)]
    assert len(entries) > 150 and [label for label, text in entries if not text] == []


def test_every_module_and_public_definition_in_the_extension_has_a_docstring():
    def undocumented(node, path):
        if not ast.get_docstring(node):
            yield path
        for child in node.body if isinstance(node, ast.Module | ast.ClassDef) else ():
            if isinstance(child, ast.FunctionDef | ast.ClassDef) and not child.name.startswith("_"):
                yield from undocumented(child, f"{path}:{child.name}")

    files = list((ROOT / "webhook_receiver").rglob("*.py"))
    missing = [name for file in files for name in undocumented(ast.parse(file.read_text()), file.name)]
    assert len(files) > 50 and missing == []


def test_the_page_shows_which_arguments_must_be_named():
    assert '`on(provider, type="*", *, needs=None)`' in reference.render()
