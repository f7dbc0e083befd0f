"""Comparing names as people write them."""

import re
import unicodedata

# A table for str.translate that deletes byte-order marks and zero-width spaces.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))


def folded(name: str) -> str:
    """What is left of a name without its letter case and stray spaces."""
    visible = unicodedata.normalize("NFC", name).translate(_INVISIBLE)
    return " ".join(visible.casefold().split())


def words_of(name: str) -> str:
    """A column name's words, in lower case. They end at a change to upper case, and at anything but a letter."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_\d]+", " ", name).lower().strip()
