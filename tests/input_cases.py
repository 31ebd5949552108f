"""Making awkward inputs, and running `psc gmm` on one in this process."""

import contextlib
import io
import json
import shlex
import struct
import zipfile
from pathlib import Path

from bayes_psc._cli import main

INPUTS = Path(__file__).parent / "files" / "inputs"


def run(*arguments):
    """Return the exit status, the output and the errors."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        return main(list(map(str, arguments))), out.getvalue(), err.getvalue()


def command(file, flags):
    status, out, err = run("gmm", file, *shlex.split(flags), "--donors", "all", "--json")
    assert status == 0, err
    return json.loads(out)


def refusal(file, flags="--time t --treated a --start 3"):
    status, _, err = run("gmm", file, *shlex.split(flags), "--donors", "all", "--json")
    assert status == 2
    return err


def shared_text_workbook(path, length, rows):
    """Write a sheet whose first column holds one shared text in every row."""
    space = "http://schemas.openxmlformats.org"
    main, links = f'xmlns="{space}/spreadsheetml/2006/main"', f"{space}/officeDocument/2006"
    cells = "".join(
        f'<row r="{k}"><c r="A{k}" t="s"><v>{int(k > 1)}</v></c><c r="B{k}"><v>{k}</v></c></row>'
        for k in range(1, rows + 1)
    )

    def link(kind, target):
        return (
            f'<Relationships xmlns="{space}/package/2006/relationships"><Relationship Id="r1" '
            f'Type="{links}/relationships/{kind}" Target="{target}"/></Relationships>'
        )

    parts = {
        "_rels/.rels": link("officeDocument", "xl/workbook.xml"),
        "xl/workbook.xml": f'<workbook {main} xmlns:r="{links}/relationships"><sheets>'
        '<sheet name="Sales" sheetId="1" r:id="r1"/></sheets></workbook>',
        "xl/_rels/workbook.xml.rels": link("worksheet", "worksheets/sheet1.xml"),
        "xl/sharedStrings.xml": f"<sst {main}><si><t>unit</t></si>"
        f"<si><t>{'x' * length}</t></si></sst>",
        "xl/worksheets/sheet1.xml": f"<worksheet {main}><sheetData>{cells}</sheetData></worksheet>",
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, xml in parts.items():
            archive.writestr(name, xml)


def compact_rds(path, rows, kind="intseq"):
    """Write R's data.frame(t = 1:rows), which stores only the length, first value and step."""

    def ints(*values):
        return struct.pack(f">{len(values)}i", *values)

    def text(word):
        return ints(0x40009, len(word)) + word.encode()

    def attribute(name, value):
        return ints(0x402, 1) + text(name) + value

    nil, type_code = ints(254), {"intseq": 13, "realseq": 14}[kind]
    sequence = ints(238, 2, 1) + text(f"compact_{kind}") + ints(2, 1) + text("base")
    sequence += ints(2, 13, 1, type_code) + nil + ints(14, 3) + struct.pack(">3d", rows, 1, 1) + nil
    frame = ints(0x313, 1) + sequence + attribute("names", ints(16, 1) + text("t"))
    frame += attribute("class", ints(16, 1) + text("data.frame"))
    frame += attribute("row.names", ints(13, 2, -(2**31), -rows)) + nil
    Path(path).write_bytes(b"X\n" + ints(3, 0x40300, 0x30500, 5) + b"UTF-8" + frame)
