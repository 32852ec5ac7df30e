"""Small files for the readers' tests, among them one cash flow table in each workbook format, with each fault."""

import io
import struct
import zipfile
from pathlib import Path

import openpyxl

from capmodel.files.tables.source import Source

FLOWS = [["asset", "Year 1", "Year 2"], ["x", 5, 105], ["y", 50]]
_RELATIONSHIPS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


def saved(folder, content, name="table.csv", **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return [Source(folder / name, **options)]


def zipped(parts):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def book_of(rows, **others):
    book = openpyxl.Workbook()
    for sheet, cells in ((book.active, rows), *((book.create_sheet(name), each) for name, each in others.items())):
        for row in cells:
            sheet.append(row)
    return book


def book_bytes(book):
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def edited(raw, *changes):
    """A zipped workbook with some of its markup replaced."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for old, new in changes:
        assert any(old in text for text in parts.values()), old
        parts = {name: text.replace(old, new) for name, text in parts.items()}
    return zipped(parts)


def xlsx(fault):
    book = book_of(FLOWS)
    sheet = book.active
    sheet["C3"] = {"error": "#N/A", "formula-error": "=1/0", "uncalculated": "=B3*2"}.get(fault)
    sheet.row_dimensions[3].hidden = sheet.column_dimensions["B"].hidden = fault == "hidden"
    if fault == "merged":
        sheet.merge_cells("C2:C3")
    if fault == "formula-error":
        return edited(book_bytes(book), ('<c r="C3"><f>1/0</f><v />', '<c t="e" r="C3"><f>1/0</f><v>#DIV/0!</v>'))
    return book_bytes(book)


def xls(fault):
    """Written by xlwt. In formula-error.xls, the formula's saved result was then set to #DIV/0!."""
    return (Path(__file__).parent / "workbooks" / f"{fault}.xls").read_bytes()


def xlsb(fault):
    def record(kind, data=b""):
        return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(data)]) + data

    def text(words):
        return struct.pack("<I", len(words)) + words.encode("utf-16-le")

    sheet = record(129) + record(148, struct.pack("<4I", 0, 2, 0, 2))
    sheet += record(390) + record(60, struct.pack("<4IH", 1, 1, 2304, 0, fault == "hidden")) + record(391) + record(145)
    for number, row in enumerate(FLOWS):
        flags = 0x1000 * (fault == "hidden" and number == 2)
        sheet += record(0, struct.pack("<IIHHBI", number, 0, 300, flags, 0, 0))
        for column, cell in enumerate(row):
            start = struct.pack("<II", column, 0)
            sheet += (
                record(6, start + text(cell)) if isinstance(cell, str) else record(5, start + struct.pack("<d", cell))
            )
    sheet += record(3, struct.pack("<IIB", 2, 0, 42)) * (fault == "error")
    sheet += record(11, struct.pack("<IIBHII", 2, 0, 7, 0, 0, 0)) * (fault == "formula-error")
    sheet += record(146) + record(176, struct.pack("<4I", 1, 2, 2, 2)) * (fault == "merged") + record(130)
    entry = record(156, struct.pack("<II", 0, 1) + text("rId1") + text("Flows"))
    link = f'<Relationship Id="rId1" Type="{_RELATIONSHIPS}/worksheet" Target="worksheets/sheet1.bin"/>'
    root = f'<Relationship Id="rId1" Type="{_RELATIONSHIPS}/officeDocument" Target="xl/workbook.bin"/>'
    around = '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">{}</Relationships>'
    return zipped(
        {
            "_rels/.rels": around.format(root),
            "xl/workbook.bin": record(131) + record(143) + entry + record(144) + record(157, bytes(26)) + record(132),
            "xl/_rels/workbook.bin.rels": around.format(link),
            "xl/worksheets/sheet1.bin": sheet,
        }
    )


def ods(fault):
    def cell(value, more=""):
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        return f"<table:table-cell office:value-type={kind}{more}><text:p>{value}</text:p></table:table-cell>"

    failed = '<table:table-cell table:formula="of:=1/0" office:value-type="string" office:string-value="" '
    last = {
        "error": failed + 'calcext:value-type="error"><text:p>#N/A</text:p></table:table-cell>',
        "formula-error": failed + 'calcext:value-type="error"><text:p>#DIV/0!</text:p></table:table-cell>',
        "uncalculated": '<table:table-cell table:formula="of:=[.B3]*2"/>',
        "merged": "<table:covered-table-cell/>",
    }.get(fault, "")
    hidden = ' table:visibility="collapse"' * (fault == "hidden")
    spanned = ' table:number-rows-spanned="2"' * (fault == "merged")
    names = " ".join(
        f'xmlns:{each}="urn:oasis:names:tc:opendocument:xmlns:{each}:1.0"' for each in ("office", "table", "text")
    )
    content = (
        f'<office:document-content {names} xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:'
        'calcext:1.0"><office:body><office:spreadsheet><table:table table:name="Flows">'
        f"<table:table-column/><table:table-column{hidden}/>"
        f"<table:table-row>{''.join(map(cell, FLOWS[0]))}</table:table-row>"
        f"<table:table-row>{cell('x')}{cell(5)}{cell(105, spanned)}</table:table-row>"
        f"<table:table-row{hidden}>{cell('y')}{cell(50)}{last}</table:table-row>"
        '<table:table-row table:number-rows-repeated="1048573"><table:table-cell table:number-columns-repeated="1024"/>'
        "</table:table-row></table:table></office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})
