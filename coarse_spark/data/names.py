"""Comparing names as people write them."""

import unicodedata

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))


def folded(name: str) -> str:
    """What is left of a name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFC", name).translate(_INVISIBLE).casefold().split())
