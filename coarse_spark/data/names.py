"""Comparing names as people write them."""

import unicodedata

# A table for str.translate that deletes byte-order marks and zero-width spaces.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))


def folded(name: str) -> str:
    """What is left of a name without its letter case and stray spaces."""
    visible = unicodedata.normalize("NFC", name).translate(_INVISIBLE)
    return " ".join(visible.casefold().split())
