"""The examples of the README and the docs run, and their links lead somewhere."""

import re
import shlex
import shutil

import pytest

from fastrlf.cli import cli
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [found[1] for line in lines if (found := re.search(r"(?:^|&& )fastrlf (.*)", line))]


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def assert_shown_output_is_true(page, language, printed):
    """A text block right below a block of code is what that code prints, but for times."""
    pattern = rf"^```{language}\n[^`]*```\n\n```text\n([^`]*)```"
    for shown in re.findall(pattern, page.read_text("utf-8"), re.MULTILINE):
        assert re.sub(r"[\d.]+ m?s\n", "", shown) in re.sub(r"[\d.]+ m?s\n", "", printed)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.filterwarnings("ignore:.*unsupplied in some scenarios")  # as limits.md tells
def test_python_examples(page, clone, capsys):
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    assert_shown_output_is_true(page, "python", capsys.readouterr().out)


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda p: p.name)
def test_command_examples(page, command, clone):
    printed = ""
    for line in commands(page):
        code, out, errors = command(*shlex.split(line, comments=True))
        assert code == 0, errors
        printed += out
    assert_shown_output_is_true(page, "sh", printed)


def test_every_flag_is_on_a_page_of_commands():
    text = "".join(
        (ROOT / "docs" / name).read_text("utf-8") for name in ("commands.md", "planning.md")
    )
    words = {f"fastrlf {name}" for name in cli.commands}
    words |= {
        flag for c in cli.commands.values() for p in c.params for flag in p.opts if flag[0] == "-"
    }
    assert not [word for word in words if f"`{word}" not in text]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)(?:#([^)]+))?\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.MULTILINE
            )
            assert anchor in [
                heading.lower().replace(",", "").replace(" ", "-") for heading in headings
            ]
