"""Units of length and time, and the ways that files spell them."""

import unicodedata
from typing import Any

METRES = {
    "kilometer": 1e3, "meter": 1.0, "decimeter": 0.1, "centimeter": 1e-2, "millimeter": 1e-3,
    "micrometer": 1e-6, "nanometer": 1e-9, "angstrom": 1e-10, "picometer": 1e-12, "inch": 0.0254,
}  # fmt: skip
SECONDS = {
    "day": 86400.0, "hour": 3600.0, "minute": 60.0, "second": 1.0, "millisecond": 1e-3,
    "microsecond": 1e-6, "nanosecond": 1e-9,
}  # fmt: skip
SYMBOLS = {
    "kilometer": "km", "meter": "m", "decimeter": "dm", "centimeter": "cm", "millimeter": "mm",
    "micrometer": "µm", "nanometer": "nm", "angstrom": "Å", "picometer": "pm", "inch": "in",
    "day": "d", "hour": "h", "minute": "min", "second": "s", "millisecond": "ms",
    "microsecond": "µs", "nanosecond": "ns",
}  # fmt: skip
_ALIASES = {
    "micron": "micrometer", "mum": "micrometer", "ang": "angstrom", "inches": "inch", "hr": "hour",
    "sec": "second", "msec": "millisecond", "usec": "microsecond", "nsec": "nanosecond",
}  # fmt: skip


def _normalise(word: str) -> str:
    """Return `word` in lower case and ASCII. ImageJ writes what is not ASCII as an escape."""
    word = (
        word.strip().lower().replace("\\u00b5", "u").replace("\\u00c5", "a").replace("\\u212b", "a")
    )
    word = unicodedata.normalize("NFKD", word).replace("\N{GREEK SMALL LETTER MU}", "u")
    return word.encode("ascii", "ignore").decode().replace("metre", "meter").rstrip(".")


_SPELLINGS = {_normalise(symbol): name for name, symbol in SYMBOLS.items()} | _ALIASES
_SPELLINGS |= {name: name for name in SYMBOLS}


def unit_named(word: Any) -> str | None:
    """Return this package's name for the unit `word`, or None for pixels and unknown units."""
    word = _normalise(str(word))
    singular = word.removesuffix("s") if len(word) > 2 else word
    return _SPELLINGS.get(word) or _SPELLINGS.get(singular)
