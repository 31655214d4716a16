"""MATPOWER files, and the MATLAB that they are written in."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import fastrlf
from fastrlf import FastrlfError, InputError, read
from fastrlf.io.matlab.evaluator import evaluate
from fastrlf.io.matpower import to_ppc
from tests.support import MATPOWER, assert_same_solution, two_bus_voltages

CASE = """function mpc = two % Départ 7
mpc.baseMVA = 1;
mpc.bus = [
  1 3 0    0   0 0 1 1 0 10 1 1.1 0.9;
  2 1 1000 500 0 0 1 1 0 10 1 1.1 0.9;
];
mpc.gen = [1 0 0 Inf -Inf 1 1 1 9 0];
mpc.branch = [1 2 2 4 0 0 0 0 0 0 1];
define_constants
mpc.bus(:, [PD QD]) = mpc.bus(:, [PD, QD]) / 1e3;
mpc.branch(:, BR_R:BR_X) = mpc.branch(:, 3:4) ./ mpc.bus(end, BASE_KV)^2;
"""
VOLTAGE = two_bus_voltages(1, 0.5, 0.02, 0.04)[0]


def value(text):
    return evaluate(f"a = [1 2 3; 4 5 6]; k = 2;\n{text};\nmpc.x = x;")[0]["x"].tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x = [1 -2, 1 - 2, 1-2, 1 -k, 1 - k]", [[1, -2, -1, -1, 1, -2, -1]]),
        ("x = [k (1), a(1, 2) +3]", [[2, 1, 2, 3]]),
        (
            "x = [-2^2, 2^-1, 2^3^2, -k^k', 8/2/2, 1+2*3, 2.^k, 1./k]",
            [[-4, 0.5, 64, -4, 2, 7, 4, 0.5]],
        ),
        ("x = [1d2 .5 5. 1E+002]", [[100, 0.5, 5, 100]]),
        ("x = [1 ... comment ]\n 2 % more; 'it\n\n 3, 4,\n]", [[1, 2], [3, 4]]),
        ("x = [1 -Inf; Inf - 1, 2]", [[1, -np.inf], [np.inf, 2]]),
        ("x = 1:2+1", [[1, 2, 3]]),
        ("x = [5:-2:1, 3:2]", [[5, 3, 1]]),
        ("x = numel(0:0.1:0.3)", [[4]]),
        ("x = [a(:, 1)' a(end, end-1) a(end) a(3)]", [[1, 4, 5, 6, 2]]),
        ("x = a(:)'", [[1, 4, 2, 5, 3, 6]]),
        ("x = a(a(:, 1) > 1 & true, :)", [[4, 5, 6]]),
        ("x = a(a > 3)'", [[4, 5, 6]]),
        ("x = a(find(a(:, 1) == 1), 2:end)", [[2, 3]]),
        ("x = a; x(1, :) = 0; x = [x(1) a(1)]", [[0, 1]]),
        ("x = a; x(end+1, 2) = 7", [[1, 2, 3], [4, 5, 6], [0, 7, 0]]),
        ("x = a; x(:, 2) = []", [[1, 3], [4, 6]]),
        ("x = a; x(x > 4) = 0", [[1, 2, 3], [4, 0, 0]]),
        ("x = a; x([2 1], :) = x", [[4, 5, 6], [1, 2, 3]]),
        ("x(3) = 1", [[0, 0, 1]]),
        ("x = a * [1; 1; 1]", [[6], [15]]),
        (
            "x = [sum(a), max(a(1, :)), min(k, 1), size(a, 1), round(-2.5), mod(-1, 3)]",
            [[5, 7, 9, 3, 1, 2, -3, 2]],
        ),
        ("x = [sqrt(4) cosd(0) abs(-pi)/pi zeros(1, 2)]", [[2, 1, 1, 0, 0]]),
        ("[r, x] = size(a)", [[3]]),
        ("[~, ~, ~, ~, ~, ~, ~, ~, ~, ~, ~, ...\n x] = idx_brch", [[14]]),
        ("x = 1;\n%{\nx = 2;\n%{\n%}\nx = 3;\n%}\n", [[1]]),
        ("s.n = 1; t = s; t.n = 2; x = s.n", [[1]]),
        ("if k > 5, x = unknown(1); elseif k == 2\n x = 2; else x = 3; end", [[2]]),
        (
            "x = 1; clc; disp('9%'); mpc.gencost = costs(3); mpc.names = {'a]', 'b''s'; 1, 2}",
            [[1]],
        ),
    ],
)
def test_the_subset_means_what_it_means_in_matlab(text, expected):
    assert value(text) == expected


@pytest.mark.parametrize(
    "statement",
    [
        "for k = 1:2, mpc.bus(k, 3) = 0; end",
        "mpc = scale_load(2, mpc);",
        "adjust_loads",
        "eval('mpc.baseMVA = 5');",
        "mpc.gencost = evalc('mpc.baseMVA = 5');",
        "x = system('ls');",
        "mpc.('bus')(2, 3) = 0;",
        "mpc.bus(2, 3) = 1 + 2i;",
        "mpc.bus(2, 3) = abs(sqrt(-4));",
        "mpc.bus(2, 3) += 1;",
        "mpc.bus(2, 3) = mpc.bus(9, 3);",
        "mpc.bus(0, 3) = 1;",
        "mpc.bus(:, 3) = [1 2 3];",
        "mpc.bus(:, 3:4) = mpc.bus(:, 3:4) / [1 2; 3 4];",
        "mpc.gencost = costs(1); mpc.baseMVA = mpc.gencost(1);",
        "x = [1 2",
        "x = [1,,2];",
        "x = [1 2Inf];",
        "Inf = 5;",
        "function y = sqrt(x)",
        "%{",
        "x = " + "(" * 500 + "1" + ")" * 500,
        "x = zeros(1e5, 1e5);",
        "x = 1:1e12;",
        "x(1e9, 1e9) = 1;",
        "x(Inf) = 1;",
        "x = (1:1e6)' * (1:1e6);",
        "x = (1:1e6)' + (1:1e6);",
        "x = 1:1e6; " + "x = x + 1; " * 500,
    ],
)
def test_anything_else_is_refused_with_its_line(statement, tmp_path):
    (tmp_path / "case.m").write_text(CASE + statement + "\n")
    with pytest.raises(InputError, match=r"case\.m, line 12: "):
        read(tmp_path / "case.m")


def test_a_short_row_is_named(tmp_path):
    (tmp_path / "case.m").write_text(CASE.replace("1000 500", "1000"))
    with pytest.raises(InputError, match="line 5: this row has 12 values"):
        read(tmp_path / "case.m")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252", "cp850"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, end, tmp_path):
    (tmp_path / "CASE.M").write_bytes(CASE.replace("\n", end).encode(encoding))
    assert fastrlf.solve(read(tmp_path / "CASE.M")).vm_pu[1] == pytest.approx(VOLTAGE)


def test_scripts_and_format_version_1(tmp_path):
    body = CASE.partition("\n")[2]
    old = "function [baseMVA, bus, gen, branch] = old\n" + body.replace("mpc.", "")
    for text in (body, old, CASE + "return\nmpc.baseMVA = 7;\nend"):
        (tmp_path / "case.m").write_text(text)
        assert fastrlf.solve(read(tmp_path / "case.m")).vm_pu[1] == pytest.approx(VOLTAGE)


@pytest.mark.parametrize("name", ["case9", "case14", "case30", "case118", "case300", "case_ieee30"])
def test_transmission_cases_are_read_as_pypower_has_them(name):
    api = pytest.importorskip("pypower.api")
    net = read(MATPOWER / f"{name}.m")
    ppc = to_ppc(net) | {"version": "2"}
    ppc["gen"] = np.pad(ppc["gen"], ((0, 0), (0, 11)))
    expected, _ = api.runpf(ppc, api.ppoption(VERBOSE=0, OUT_ALL=0))
    np.testing.assert_allclose(fastrlf.solve(net).vm_pu, expected["bus"][:, 7], atol=1e-7)


@pytest.mark.parametrize(
    "wrap", [lambda c: c, lambda c: {"mpc": c}, lambda c: {"case33": c, "n": 1}]
)
def test_mat_files(wrap, tmp_path):
    net = fastrlf.case("case33bw")
    savemat(tmp_path / "case.mat", wrap(to_ppc(net)), do_compression=True)
    assert_same_solution(fastrlf.solve(read(tmp_path / "case.mat")), fastrlf.solve(net), 0, 0, 0)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.m", b"", "builds no MATPOWER case"),
        ("a.m", b"mpc.bus = 'x'; mpc.gen = 1;", "real numbers"),
        ("a.m", b"\x00\x01\x02" * 9 + b"\xd8\xd8", "text"),
        ("a.mat", b"text", "no readable .mat"),
        ("a.xlsx", b"text", "no readable workbook"),
        ("a.json", b"[1]", "no pandapower net"),
        ("a.raw", b"", "extension"),
        ("a.m", None, "No such file"),
    ],
)
def test_files_that_are_no_network(name, content, message, tmp_path):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read(tmp_path / name)


def test_an_option_of_another_format_is_an_error():
    with pytest.raises(InputError, match="base_kv does not apply"):
        read(MATPOWER / "case18.m", base_kv=11)


TOKENS = [
    *"[](){};,:'\"=+-*/^.~&|<%\n ",
    "...",
    "end",
    "if ",
    "else",
    "mpc",
    "mpc.bus",
    ".gen",
    "x",
    "0",
    "1",
    "2",
    "1e308",
    "-1",
    "0.5",
    "NaN",
    "Inf",
    "[]",
    "zeros",
    "size",
    "max",
    "find",
    "sum",
    "repmat",
    "struct",
    "true",
    "é",
    "(:,:)",
    "x=",
]


@pytest.mark.usefixtures("quiet")
@given(
    st.lists(
        st.tuples(st.integers(0, len(CASE)), st.integers(0, 5), st.sampled_from(TOKENS)), max_size=4
    ),
    st.lists(st.sampled_from(TOKENS), max_size=12),
)
def test_fuzzed_files_give_a_network_or_an_error(tmp_path_factory, edits, tail):
    path = tmp_path_factory.getbasetemp() / "fuzzed.m"
    edited = CASE
    for start, length, token in edits:
        edited = edited[:start] + token + edited[start + length :]
    for text in (
        edited,
        CASE + "x = " + "".join(tail),
        CASE + "x = mpc.bus; x(" + "".join(tail) + ") = 1",
    ):
        path.write_text(text, "utf-8")
        try:
            assert len(read(path).bus_ids) > 0
        except FastrlfError as error:
            assert "fuzzed.m" in str(error)  # noqa: PT017


def test_fields_that_no_load_flow_reads_need_not_be_understood(tmp_path):
    text = (MATPOWER / "case18.m").read_text() + "mpc.tariff = zeros(6, 4, 2);\n"
    text += "mpc.tariff(:, 1, 2) = 0.3;\nmpc.study(2).cost = lookup(3);\nmpc.tariff.a.b = 1;\n"
    (tmp_path / "a.m").write_text(text)
    with pytest.warns(fastrlf.FastrlfWarning, match="does not define: tariff, study"):
        net = fastrlf.read(tmp_path / "a.m")
    assert net.r_pu.tolist() == fastrlf.case("case18").r_pu.tolist()
    for use in ("mpc.bus(1, 3) = mpc.tariff(1);", "mpc.gen = mpc.study;"):
        (tmp_path / "a.m").write_text(text + use)
        with pytest.raises(fastrlf.UnsupportedError, match=f"line {text.count(chr(10)) + 1}:"):
            fastrlf.read(tmp_path / "a.m")


@pytest.mark.parametrize(
    "form", ["{0}({1},:) = [{2}];", "{0}(end+1,:) = [{2}];", "{0} = [{0}; {2}];"]
)
def test_a_case_that_grows_row_by_row_stays_within_the_budget(form, tmp_path):
    lines = ["mpc.baseMVA = 10; mpc.gen = [1 0 0 9 -9 1 10 1 9 0]; mpc.bus = []; mpc.branch = [];"]
    for k in range(1, 3001):
        lines.append(
            form.format("mpc.bus", k, f"{k} {1 + 2 * (k == 1)} {k}e-6 0 0 0 1 1 0 11 1 2 0")
        )
        lines.append(
            form.format("mpc.branch", k - 1, f"{k // 2} {k} .01 .01 0 0 0 0 0 0 1") * (k > 1)
        )
    (tmp_path / "rows.m").write_text("\n".join(lines))
    net = fastrlf.read(tmp_path / "rows.m")
    np.testing.assert_allclose(net.p_load_mw, np.arange(1, 3001) * 1e-6)
    assert net.from_bus.tolist() == [k // 2 for k in range(2, 3001)]
