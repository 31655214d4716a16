"""Past the stated limits, the refusal is quick, clear and cheap."""

import sys
import zipfile
import zlib

import pytest

import fastrlf
from fastrlf.io import limits
from tests.support import MATPOWER, python

CAPPED = """if True:
    import resource, sys
    import fastrlf, fastrlf.io.matpower, fastrlf.io.tables.reader, openpyxl, scipy.io
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
    for path in sys.argv[1:]:
        try:
            fastrlf.read(path)
        except fastrlf.InputError as error:
            print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")
def test_refusals_under_a_cap_on_memory_and_time(tmp_path):
    texts = {
        "nested.m": "x = " + "[" * 10**6,
        "signs.m": "x = " + "-" * 10**6 + "1",
        "blocks.m": "if 1\n" * 10**5,
        "array.m": "x = ones(1e5);",
        "doubling.m": "x = 1;" + "x = [x x];" * 99,
        "copies.m": "x = 1:3e6;" + "".join(f"x{k} = x;" for k in range(999)),
        "structs.m": "s.a = 1;" + "s.a = s; s.b = s;" * 99,
        "wide.csv": "from,to,r_ohm,x_ohm" + ",note" * 10**5 + "\n1,2,1,1\n",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    for name in ("huge.m", "huge.csv"):
        with (tmp_path / name).open("wb") as file:
            file.truncate(2**32)
    block = bytes(2**24)
    with (
        zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
        book.open("xl/worksheets/sheet1.xml", "w") as sheet,
    ):
        sheet.writelines([block] * 33)
    packer = zlib.compressobj(1)
    packed = b"".join(map(packer.compress, [block] * 33)) + packer.flush()
    tag = (15).to_bytes(4, "little") + len(packed).to_bytes(4, "little")
    (tmp_path / "bomb.mat").write_bytes(b"MATLAB".ljust(124) + b"\x00\x01IM" + tag + packed)
    paths = sorted(tmp_path.iterdir())
    lines = python(CAPPED, *paths).splitlines()
    assert len(paths) == 12
    for path, line in zip(paths, lines, strict=True):
        assert path.name in line
        assert "limit" in line


def test_the_limit_on_buses(monkeypatch, tmp_path):
    fastrlf.write(fastrlf.case("case18"), tmp_path / "tables")
    monkeypatch.setattr(limits, "BUSES", 17)
    for path in (MATPOWER / "case18.m", tmp_path / "tables"):
        with pytest.raises(fastrlf.InputError, match="buses.*limit"):
            fastrlf.read(path)
