"""Working out a CSV file's encoding, delimiter and header from its first bytes.

Ours, because csv.Sniffer gives up on titles and quoted line breaks, CleverCSV finds the delimiter but no header row,
and DuckDB takes a title for the header and silently drops the rows above a ragged one.
"""

import bz2
import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice

from coarse_spark.config.schema import Input
from coarse_spark.data.columns import folded
from coarse_spark.data.csv import encodings
from coarse_spark.data.storage import files
from coarse_spark.errors import InputError, listing

HEAD_BYTES = 120_000  # under the csv module's limit on one cell
ENCODING_FIX = "Set input.encoding (such as cp1250, cp1251, gbk, shift_jis or cp949), or save it as UTF-8."
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50  # rows: more than any title takes
_THREADS = 8  # to overlap the waits for a remote store
_COMPRESSED_HEAD_BYTES = 960_000  # a bzip2 block gives nothing until all of it, up to 900 kB, is there
# A pattern for how a file with each suffix begins; and below, how files that are not CSV begin.
_COMPRESSIONS = {".gz": rb"\x1f\x8b", ".bz2": rb"BZh\d1AY"}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"PAR1": "Parquet",
    b"%PDF": "a PDF",
    b"{": "JSON",
    b"[{": "JSON",
}


@dataclass(frozen=True)
class Layout:
    """How CSV files are written, as far as their first `HEAD_BYTES` show."""

    encoding: str | None  # None while nothing but ASCII has been seen
    delimiter: str
    header: list[str]
    titles: set[tuple[str, ...]]  # rows that are not data: the header as written, and those above it
    multiline: bool  # cells may hold line breaks, so Spark must not split the file
    whole: bool  # the head was all of it
    declared: bool  # input.encoding is set


def sniff(members: list[str], source: Input, wanted: Collection[str]) -> Layout:
    """Find the layout that all the files share.

    Args:
        members: The files' paths.
        source: The config's input section, which may declare an encoding or a delimiter.
        wanted: Column names, which tell the header from a title.

    Returns:
        The shared layout, with the first file's spelling of the header.

    Raises:
        InputError: If a file is not readable CSV, or the files differ in header, encoding or delimiter.
    """
    keys = {folded(name) for name in wanted}
    with ThreadPoolExecutor(_THREADS) as pool:
        layouts = list(pool.map(lambda member: _sniff_file(member, source, keys), members))
    first = layouts[0]
    encoding = first.encoding
    for member, layout in zip(members, layouts, strict=True):
        if [folded(name) for name in layout.header] != [folded(name) for name in first.header]:
            differing = sorted(set(layout.header) ^ set(first.header))
            raise InputError(
                f"{member} and {members[0]} have different headers ({listing(differing) or 'in their order'}). "
                "Give all the files in the folder the same columns in the same order."
            )
        encodings_seen = {encoding, layout.encoding}
        encoding = encoding or layout.encoding
        is_wide = encoding is not None and encoding.startswith(("utf-16", "utf-32"))
        if not is_wide:
            encodings_seen.discard(None)  # Plain ASCII is at home in any encoding but the wide ones.
        if layout.delimiter != first.delimiter or len(encodings_seen) > 1:
            raise InputError(f"{member} and {members[0]} differ in encoding or delimiter. Save them all the same way.")
    titles = {row for layout in layouts for row in layout.titles}
    multiline = any(layout.multiline for layout in layouts)
    whole = all(layout.whole for layout in layouts)
    return Layout(encoding, first.delimiter, first.header, titles, multiline, whole, first.declared)


def _sniff_file(path: str, source: Input, wanted: set[str]) -> Layout:
    """The layout of one file. The `wanted` names are already folded."""
    data = _head(path)
    whole = len(data) < HEAD_BYTES
    encoding = _encoding(data, path, source.encoding, whole)
    text = encodings.decode(data, encoding or "utf-8", path, ENCODING_FIX, whole=whole)
    if "\0" in text.partition("\n")[0]:
        raise InputError(f"{path} is neither Parquet nor CSV text. Export it as one of them.")
    candidates = (_find_header(text, delimiter, wanted) for delimiter in source.delimiter or _DELIMITERS)
    _, position, delimiter = max(candidates, key=lambda candidate: candidate[0])
    rows = _rows(text, delimiter, path, whole)
    if position >= len(rows):
        raise InputError(f"{path} has no header row. Put the column names on its first line.")
    header = rows[position]
    body = rows[position + 1 :]
    if body and all(len(row) == len(header) + 1 and not row[-1].strip() for row in body):
        header = [*header, ""]  # Every row but the header ends in a delimiter.
    multiline = any(re.search('["\r\n]', cell) for row in rows for cell in row)
    names = [name.strip() for name in header]
    titles = set(map(tuple, rows[: position + 1]))
    return Layout(encoding, delimiter, names, titles, multiline, whole, declared=bool(source.encoding))


def _head(path: str) -> bytes:
    """The first bytes, decompressed."""
    is_compressed = path.endswith(tuple(_COMPRESSIONS))
    data = files.read_bytes(path, _COMPRESSED_HEAD_BYTES if is_compressed else HEAD_BYTES)
    for suffix, magic in _COMPRESSIONS.items():
        if bool(re.match(magic, data)) != path.endswith(suffix):
            raise InputError(f"{path}: Spark needs the name to end in {suffix} just when so compressed. Rename it.")
    if is_compressed:
        compression = gzip if path.endswith(".gz") else bz2
        try:
            data = compression.open(io.BytesIO(data)).read(HEAD_BYTES)
        except (EOFError, OSError, zlib.error) as error:
            raise InputError(f"{path} is cut off or damaged ({error}). Copy it again.") from error
    for magic, kind in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise InputError(f"{path} is {kind}, not CSV text. Save it as CSV or Parquet, and check input.format.")
    return data


def _encoding(data: bytes, path: str, declared: str | None, whole: bool) -> str | None:
    """The file's encoding, or None if none is declared and `data` is plain ASCII."""
    if declared is None:
        guess = encodings.guess_encoding(data, path, ENCODING_FIX, whole=whole)
        return None if guess == "utf-8" and data.isascii() else guess
    try:
        "".encode(declared)  # only to see whether Python knows it
    except LookupError as error:
        raise InputError(f"input.encoding: {declared!r} is unknown. Try utf-8, utf-16 or cp1252.") from error
    return encodings.marked_encoding(data) or codecs.lookup(declared).name.removesuffix("-sig")


def _find_header(text: str, delimiter: str, wanted: set[str]) -> tuple[tuple[int, int], int, str]:
    """Find the header, supposing that this is the delimiter.

    Returns:
        How well the delimiter does (wanted names found, then cells a row), the header's position among the rows that
        are not blank, and the delimiter.
    """
    filled_rows = (row for _, row in _numbered_rows(text, delimiter) if _has_content(row))
    rows = list(islice(filled_rows, _HEADER_WITHIN))
    if not rows:
        return (0, 0), 0, delimiter
    # Reversed, so that the later rows' width wins a tie.
    widths = Counter(len(row) for row in reversed(rows))
    usual_width, _ = widths.most_common(1)[0]

    def likelihood(row: list[str]) -> tuple[int, bool]:
        """How many wanted names the row has, then whether it is mostly filled."""
        filled = sum(1 for cell in row if cell.strip())
        return len(wanted.intersection(map(folded, row))), filled > usual_width / 2

    header = max(rows, key=likelihood)
    names_found, _ = likelihood(header)
    score = (names_found, min(usual_width, len(header)))
    return score, rows.index(header), delimiter


def _rows(text: str, delimiter: str, path: str, whole: bool) -> list[list[str]]:
    """The complete rows of the head that are not blank."""
    # After the last line break comes an empty row, unless it falls inside a quote that is still open.
    numbered = list(_numbered_rows(text + "\n\n", delimiter))
    last_line, last_row = numbered[-1]
    if whole and last_row:
        raise InputError(f'{path}: a quote (") in the row at line {last_line} is never closed. Close or remove it.')
    rows = [row for _, row in numbered if _has_content(row)]
    if whole or len(rows) == 1:
        return rows
    return rows[:-1]  # The head may end in the middle of its last row.


def _numbered_rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line that it starts on."""
    lines = io.StringIO(text.replace("\0", ""), newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    line = 1
    for row in reader:
        yield line, row
        line = reader.line_num + 1


def _has_content(row: list[str]) -> bool:
    return any(cell.strip() for cell in row)
