"""The examples of the README and the docs run, and their links lead somewhere."""

import re
import shlex
import shutil

import pytest

from tests.io.test_opendss import circuit
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [found[1] for line in lines if (found := re.search(r"(?:^|&& )fastrlf (.*)", line))]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), names)
    assert names.keys() & {"net", "results"}


@pytest.mark.parametrize("line", [line for page in PAGES for line in commands(page)])
def test_command_examples(line, command, tmp_path):
    circuit(tmp_path, "")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    code, _, errors = command(*shlex.split(line, comments=True))
    assert code == 0, errors


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)(?:#([^)]+))?\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.MULTILINE
            )
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
