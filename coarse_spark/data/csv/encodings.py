"""Telling how a text file is encoded.

Ours, because charset-normalizer and chardet guess where we must refuse: on tables with a few accented words they
silently misread 14 and 7 of 20 cp1252 files. This reads all 20, and refuses most files in other code pages.
"""

import codecs
import re
from contextlib import suppress
from typing import TYPE_CHECKING

from coarse_spark.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SAMPLE_BYTES = 200  # about a header, whose ASCII letters each have a zero byte in UTF-16
_EXCERPT_MARGIN = 12  # characters on each side of garbled text: enough to find it by
# What other encodings look like when read as cp1252.
_GARBLED = re.compile(
    "[\ufffd\x00]"  # bytes that it does not use
    "|[Â-ß][\xa1-\xbf]|â€"  # UTF-8
    "|[À-ÿ]{4}"  # another alphabet
    "|[A-Za-z][\u201a\u0192\u201e\u2020\u2021\u02c6\u2030¡¢£¤¥¦§¨¯±³¹¿][a-z]"  # DOS, Central Europe
    "|[a-z][ŽŸŠŒ]|[A-Z][ŽŸ][a-z]"  # Mac
)


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that UTF-16's zero bytes give away; or else None."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even = data[0:_SAMPLE_BYTES:2]
    odd = data[1:_SAMPLE_BYTES:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def guess_encoding(data: bytes, name: str, fix: str, *, whole: bool = True) -> str:
    """Tell a file's encoding from its first bytes.

    Args:
        data: The file, or its beginning.
        name: Its name, for messages.
        fix: The advice that ends an error's message.
        whole: Whether `data` is all of the file. If not, it may end in the middle of a character.

    Returns:
        Python's name for a form of UTF-8, UTF-16 or UTF-32, or for cp1252.

    Raises:
        InputError: If the encoding is in doubt.
    """
    marked = marked_encoding(data)
    if marked:
        return marked
    with suppress(UnicodeDecodeError):
        codecs.getincrementaldecoder("utf-8")().decode(data, final=whole)
        return "utf-8"
    text = data.decode("cp1252", errors="replace")
    garbled = _GARBLED.search(text)
    if garbled:
        excerpt = text[max(0, garbled.start() - _EXCERPT_MARGIN) : garbled.end() + _EXCERPT_MARGIN]
        raise InputError(f"{name} is not UTF-8, and read as Windows cp1252 it looks wrong: {excerpt!r}. {fix}")
    return "cp1252"


def decode(data: bytes, encoding: str, name: str, fix: str, *, whole: bool = True) -> str:
    """Decode a file's bytes.

    Args:
        data: The file, or its beginning.
        encoding: Python's name for its encoding.
        name: The file's name, for messages.
        fix: The advice that ends an error's message.
        whole: Whether `data` is all of the file. If not, it may end in the middle of a character.

    Returns:
        The text, without any byte-order mark.

    Raises:
        InputError: If the bytes are not valid in this encoding.
    """
    try:
        return codecs.getincrementaldecoder(encoding)().decode(data, final=whole).lstrip("\ufeff")
    except UnicodeError as error:
        raise InputError(f"{name} is not valid {encoding}: {error}. {fix}") from error


def extends_ascii(encoding: str) -> bool:
    """Whether each byte under 128, alone, is what it is in ASCII. That rules out encodings that switch by escapes."""
    return all(bytes([byte]).decode(encoding, errors="replace") == chr(byte) for byte in range(128))


def decode_cells(encoding: str, cells: "pd.DataFrame") -> "pd.DataFrame":
    """Decode text that was read as Latin-1, which keeps every byte.

    Args:
        encoding: The true encoding.
        cells: Columns of text, as they were read.

    Returns:
        The same columns, decoded. What is not valid becomes U+FFFD.
    """

    def decoded(cell: str) -> str:
        return cell if cell.isascii() else cell.encode("latin-1").decode(encoding, errors="replace")

    return cells.apply(lambda column: column.map(decoded, na_action="ignore").astype(object))


def decode_text(data: bytes, name: str) -> str:
    """Decode a small file in UTF-8, UTF-16, UTF-32 or cp1252, with or without a byte-order mark.

    Args:
        data: The whole file.
        name: Its name, for messages.

    Returns:
        Its text.

    Raises:
        InputError: If it seems to be in another encoding, or damaged.
    """
    fix = "Save it as UTF-8."
    return decode(data, guess_encoding(data, name, fix), name, fix)
