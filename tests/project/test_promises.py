"""Whatever a release offered stays: names, arguments and flags. data/released.txt lists them."""

import ast
import inspect
import pkgutil
import re

import pytest

import fastrlf
from fastrlf.cli import cli
from fastrlf.compiled.cache import sources_of
from tests.support import DATA, ROOT

LINES = (DATA / "released.txt").read_text().splitlines()


def parameters(function):
    marks = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [
        marks.get(p.kind, "") + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


@pytest.mark.parametrize("line", [line for line in LINES if line.startswith("fastrlf.")])
def test_names_and_arguments(line):
    name, _, listed = line.removesuffix(")").partition("(")
    owner, _, attribute = name.rpartition(".")
    if attribute in getattr(pkgutil.resolve_name(owner), "__annotations__", ()):
        return  # instances have it
    found = pkgutil.resolve_name(name)
    if listed:
        released, now = listed.split(", "), parameters(found)
        positional = [each for each in released if not each.startswith("*")]
        now = [
            each.partition("=")[0] if each.partition("=")[0] in released else each for each in now
        ]
        assert now[: len(positional)] == positional
        assert set(released) <= set(now)
        assert all("=" in each or each.startswith("**") for each in set(now) - set(released))


@pytest.mark.parametrize("line", [line for line in LINES if line.startswith("fastrlf ")])
def test_commands_and_flags(line):
    _, name, *flags = line.split()
    assert set(flags) <= {
        flag for parameter in cli.commands[name].params for flag in parameter.opts
    }


def test_attributes_of_instances():
    net = fastrlf.case("case18")
    names = next(line for line in LINES if line.startswith("Network:")).split()[1:]
    net.replace(**{name: getattr(net, name) for name in names})
    assert {"network", "vm_pu", "va_degree", "converged", "status", "iterations"} <= vars(
        fastrlf.solve(net)
    ).keys()


def test_nothing_is_exported_without_being_listed():
    listed = {re.split(r"\W", line)[1] for line in LINES if line.startswith("fastrlf.")}
    assert set(fastrlf.__all__) <= listed


def test_the_top_of_the_package_stays_small():
    assert len(list((ROOT / "fastrlf").glob("*.py"))) <= 8


def test_a_solvers_kernels_depend_on_no_other_solver():
    """The paper's tree direction is the radial elimination, so it shares those few files."""
    shared = {
        f"radial.kernels.{name}"
        for name in "tangent elimination blocks equations layout slots".split()
    }
    for path in (ROOT / "fastrlf").glob("*/kernels/[a-z]*.py"):
        solver = path.parts[-3]
        used = {
            name.removeprefix("fastrlf.")
            for name in sources_of(f"fastrlf.{solver}.kernels.{path.stem}")
        }
        foreign = {name for name in used if not name.startswith((solver, "compiled"))}
        assert foreign <= (shared if solver == "paper" else set()), path
        nodes = ast.walk(ast.parse(path.read_text()))  # the digest sees imports at the margin only
        assert not [n for n in nodes if isinstance(n, ast.Import | ast.ImportFrom) and n.col_offset]
