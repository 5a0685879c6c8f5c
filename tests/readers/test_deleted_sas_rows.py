"""SAS leaves a deleted row in its file, and only marks it. No library writes this format, so the test does."""

import struct

import pytest

from cpf_torch import read_table

PAGE = 4096  # bytes, of the header too
PAGE_HEADER = 24
META, DATA, HAS_DELETIONS = 0, 0x100, 0x80  # types of page
MAGIC = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")


def block(size, parts):
    """Zeros, with these bytes at their offsets."""
    data = bytearray(size)
    for offset, part in parts.items():
        data[offset : offset + len(part)] = part
    return bytes(data)


def subheader(signature, body):
    return struct.pack("<iH6x", signature, len(body) + 8) + body + bytes(8)


def sas7bdat(values, deleted):
    """A 32-bit little-endian file with one column, x: a header, a page that describes it, and a page of rows."""
    sizes = struct.pack("<3I", PAGE, PAGE, 2)
    header = {0: MAGIC, 32: b"\x22\0\0\x22\0\x011", 84: b"SAS FILE", 196: sizes, 216: b"9.0401M0Linux"}
    counts = struct.pack("<3I", 8, len(values), len(deleted))
    subheaders = [
        block(480, {0: b"\xf7" * 4, 20: counts, 60: struct.pack("<I", len(values))}),
        b"\xf6" * 4 + struct.pack("<2I", 1, 0),  # the number of columns
        subheader(-3, b"x   "),  # the text in which names are looked up
        subheader(-1, struct.pack("<4H", 0, 8, 1, 0)),  # where the name lies in it
        subheader(-4, struct.pack("<2I2xBx", 0, 8, 1)),  # the column's place, width and type
    ]
    meta, end = {16: struct.pack("<3H", META, len(subheaders), len(subheaders))}, PAGE
    for place, part in enumerate(subheaders):
        end -= len(part)
        meta |= {PAGE_HEADER + 12 * place: struct.pack("<2I", end, len(part)), end: part}
    marks = sum(1 << 15 - row for row in deleted).to_bytes(2)  # a bit for each row, after the rows
    rows = {
        16: struct.pack("<2H", DATA | HAS_DELETIONS * bool(deleted), len(values)),
        PAGE_HEADER: struct.pack(f"<{len(values)}d", *values) + marks,
    }
    return b"".join(block(PAGE, parts) for parts in (header, meta, rows))


@pytest.mark.parametrize("deleted", [[], [0], [2, 3, 9]])
def test_deleted_rows_are_left_out(tmp_path, deleted):
    pytest.importorskip("pyreadstat")
    values = [row + 0.5 for row in range(10)]
    (tmp_path / "t.sas7bdat").write_bytes(sas7bdat(values, deleted))
    kept = [value for row, value in enumerate(values) if row not in deleted]
    assert read_table(tmp_path / "t.sas7bdat").x.tolist() == kept
