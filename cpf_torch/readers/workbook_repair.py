"""Sound workbooks that openpyxl refuses, rewritten in memory so that it reads them."""

import io
import zipfile
from xml.etree import ElementTree

MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
STYLES = "xl/styles.xml"
# Strict Open XML has the same parts under other namespaces.
_TRANSITIONAL = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": MAIN.encode(),
    b"http://purl.oclc.org/ooxml/officeDocument/relationships": (
        b"http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    ),
}


def is_strict(archive: zipfile.ZipFile) -> bool:
    lists = [name for name in archive.namelist() if name.endswith((".rels", "workbook.xml"))]
    return any(strict in archive.read(name) for name in lists for strict in _TRANSITIONAL)


def repaired(archive: zipfile.ZipFile) -> bytes:
    """The workbook in the usual namespaces, with no styles but the formats that tell dates from numbers."""
    result = io.BytesIO()
    with zipfile.ZipFile(result, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            for strict, usual in _TRANSITIONAL.items():
                part = part.replace(strict, usual)
            copy.writestr(name, _number_formats(part) if name == STYLES else part)
    return result.getvalue()


def _number_formats(styles: bytes) -> bytes:
    given, kept = ElementTree.fromstring(styles), ElementTree.Element("styleSheet", xmlns=MAIN)
    for group, tag, needed in (
        ("numFmts", "numFmt", ("numFmtId", "formatCode")),
        ("cellXfs", "xf", ("numFmtId",)),
    ):
        parent = ElementTree.SubElement(kept, group)
        for each in given.iterfind(f"{{*}}{group}/{{*}}{tag}"):
            ElementTree.SubElement(parent, tag, {name: each.get(name) or "0" for name in needed})
    # openpyxl expects one of each.
    for group, tag in (("fonts", "font"), ("borders", "border"), ("cellStyleXfs", "xf")):
        ElementTree.SubElement(ElementTree.SubElement(kept, group), tag)
    fill = ElementTree.SubElement(ElementTree.SubElement(kept, "fills"), "fill")
    ElementTree.SubElement(fill, "patternFill")
    return ElementTree.tostring(kept)
