"""A file's bytes, out of any gzip, bzip2, xz or zip wrapper, and within the size limits."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MAX_CELLS = 500_000_000
MAX_BYTES = 2**31

FilePath = str | os.PathLike[str]
_ARTIFACT_MEMBER = re.compile(r"[^/]+/data/(feature-table\.biom|taxonomy\.tsv)")
_TREE_MEMBER = re.compile(r"[^/]+/data/tree\.nwk")
# The digit in bzip2's mark is the level of the compression.
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma}
_PACKED |= {b"BZh%d1AY" % level: bz2 for level in range(1, 10)}
_ZSTD = b"\x28\xb5\x2f\xfd"
_BINARY = {
    b"\xd0\xcf\x11\xe0": "xls",
    b"X\n\x00\x00": "r",
    b"A\n2\n": "r",
    b"A\n3\n": "r",
    b"A\r\n2\r\n": "r",
    b"A\r\n3\r\n": "r",
    b"RDA2\n": "r",
    b"RDA3\n": "r",
    b"RDX2\n": "r",
    b"RDX3\n": "r",
    b"PAR1\x15": "parquet",
}


@dataclass
class Source:
    """`kind` is "hdf5" or "json" for BIOM, "xlsx", "xls", "r", "parquet", "anndata" or "text"."""

    name: str
    data: bytes
    kind: str


def fault(name: str, message: str) -> ValueError:
    return ValueError(f"{name}: {message}")


def check_cells(name: str, count: int) -> None:
    if count > MAX_CELLS:
        raise fault(
            name, f"has {count:,} cells or more, and the limit is {MAX_CELLS:,}. Filter the table first."
        )


def check_bytes(name: str, count: int) -> None:
    if count > MAX_BYTES:
        raise fault(
            name, f"holds {count:,} bytes or more, and the limit is {MAX_BYTES:,}. Filter the table first."
        )


def load(path: FilePath, wants_tree: bool = False) -> Source:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {type(path).__name__}.")
    file = Path(path).expanduser()
    name = str(path)
    if file.is_dir():
        raise fault(name, "is a folder. Only read_table and read_taxonomy take one, of reports. Name a file.")
    check_bytes(name, file.stat().st_size)
    with file.open("rb") as stream:
        check_cells(name, file.stat().st_size // 4 * _check_r_header(name, stream.peek(256)))
        data = stream.read()
    try:
        for magic, codec in _PACKED.items():
            data = _unpack(name, data, codec) if data.startswith(magic) else data
        if data.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if "xl/workbook.xml" in archive.namelist():
                    check_bytes(name, sum(member.file_size for member in archive.infolist()))
                    return Source(name, data, "xlsx")
                data = _only_member(name, archive, wants_tree)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
        raise fault(name, f"cannot be unpacked ({error}). It may be cut short; copy it again.") from error
    for magic, kind in _BINARY.items():
        if data.startswith(magic):
            return Source(name, data, kind)
    if data.startswith(_ZSTD):
        raise fault(
            name,
            "is compressed with zstd, which is not read. Unpack it with `zstd -d`, or in R save it again "
            "with "
            'compress = "gzip".',
        )
    if data.startswith(b"%PDF"):
        raise fault(name, "is a PDF, which is not read. Save it as CSV, TSV or xlsx.")
    if data.startswith(b"\x89HDF"):
        return Source(name, data, "anndata" if b"encoding-type" in data else "hdf5")
    head = data[:4096].replace(b"\0", b"").lstrip(codecs.BOM_UTF8 + codecs.BOM_UTF16)
    return Source(name, data, "json" if re.match(rb'\s*\{\s*["}]', head) else "text")


def _check_r_header(name: str, head: bytes) -> bool:
    """Whether it is that of R's binary format. A matrix states its size there, and is refused by that."""
    if not head.startswith((b"X\n\0\0", b"RDX")):
        return False
    if head.startswith(b"X"):
        # Three version numbers, and from version 3 on the name of an encoding.
        start = 14 + (4 + int.from_bytes(head[14:18]) if head[5:6] == b"\3" else 0)
        if head[start + 3 : start + 4] in (b"\x0a", b"\x0d", b"\x0e"):
            check_cells(name, int.from_bytes(head[start + 4 : start + 8]))
    return True


def _unpack(name: str, data: bytes, codec: Any) -> bytes:
    # A stream's own claim of its size cannot be trusted, so measure it before keeping any of it.
    with codec.open(io.BytesIO(data)) as stream:
        is_r = _check_r_header(name, stream.read(256))
        while stream.read(2**22):
            check_bytes(name, stream.tell())
            # R takes at least four bytes for a number.
            check_cells(name, stream.tell() // 4 * is_r)
        size = stream.tell()
        stream.seek(0)
        return stream.read(size)


def _only_member(name: str, archive: zipfile.ZipFile, wants_tree: bool) -> bytes:
    files = [item for item in archive.infolist() if not item.is_dir() and "__MACOSX" not in item.filename]
    member, what = (_TREE_MEMBER, "tree") if wants_tree else (_ARTIFACT_MEMBER, "table")
    found = [item for item in files if member.fullmatch(item.filename)] or files
    if len(found) == 1:
        check_bytes(name, found[0].file_size)
        with archive.open(found[0]) as stream:
            return stream.read(found[0].file_size)
    for item in files:
        if re.fullmatch(r"[^/]+/metadata\.yaml", item.filename):
            with archive.open(item) as stream:
                kind = re.search(r"^type: *(.*)", stream.read(4096).decode(errors="replace"), re.MULTILINE)
            raise fault(
                name,
                f"is a QIIME 2 artifact of type {kind[1] if kind else 'unknown'}, with no {what} in it. "
                f"Pass {'a Phylogeny' if wants_tree else 'a FeatureTable or a FeatureData[Taxonomy]'}.",
            )
    raise fault(name, f"is a zip of {len(files)} files, and neither xlsx nor .qza. Unpack the one to read.")
