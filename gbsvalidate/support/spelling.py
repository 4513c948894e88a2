"""Output in an encoding that lacks our symbols, such as the cp1252 of a Windows pipe."""

import codecs
import io
import unicodedata
from typing import TextIO

_HANDLER = "gbsvalidate.spell"
_PLAIN = {
    "−": "-", "–": "-", "—": "-", "×": "x", "·": "*", "±": "+/-", "≤": "<=", "≥": ">=", "≈": "~",
    "→": "->", "√": "sqrt", "ħ": "hbar", "⟨": "<", "⟩": ">", "’": "'", "“": '"', "”": '"',
    "²": "^2", "∞": "inf",
}  # fmt: skip


def spell_out_symbols(stream: TextIO) -> None:
    """Make `stream` write "-3 sigma" where it cannot write "−3 σ"."""
    if isinstance(stream, io.TextIOWrapper):
        codecs.register_error(_HANDLER, _respelt)
        stream.reconfigure(errors=_HANDLER)


def _respelt(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    if character in _PLAIN:
        return _PLAIN[character]
    if (name := unicodedata.name(character, "")).startswith("GREEK") and " WITH " not in name:
        letter = name.split()[-1]
        return letter.capitalize() if character.isupper() else letter.lower()
    plain = unicodedata.normalize("NFKD", character).replace("−", "-").encode("ascii", "ignore")
    return (plain or character.encode("ascii", "backslashreplace")).decode()
