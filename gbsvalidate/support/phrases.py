"""Numbers and lists as a sentence wants them."""

from collections.abc import Sequence
from math import floor, log10

FAMILY_NAMES = {
    "cross": "the cumulants of distinct modes",
    "repeated": "the cumulants with a repeated mode",
    "grouped": "the cumulants of grouped counts",
}


def rounded(value: float, digits: int = 2) -> str:
    """`value` to so many significant digits, or to a whole number if it has more."""
    if value and not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits - 1}e}".replace("-", "−")
    places = max(0, digits - 1 - floor(log10(abs(value)))) if value else 0
    return f"{value:,.{places}f}".replace("-", "−")


def percent(fraction: float) -> str:
    return f"{rounded(100 * fraction)}\N{NO-BREAK SPACE}%"


def sigmas(sigma: float) -> str:
    return f"{rounded(round(sigma, 1) + 0, 2 if abs(sigma) >= 0.95 else 1)}\N{NO-BREAK SPACE}σ"


def listed(items: Sequence[object], conjunction: str = "and", most: int = 8) -> str:
    words = list(map(str, items[:most])) + [f"{len(items) - most:,} more"] * (len(items) > most)
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}" if len(words) > 1 else words[0]


def modes_named(modes: Sequence[int]) -> str:
    return f"mode{'s' * (len(modes) > 1)} {listed(modes)}"


def printable(text: str) -> str:
    """`text` with what could steer a terminal or break XML written as escapes."""
    return "".join(
        letter if letter.isprintable() or letter == "\N{NO-BREAK SPACE}" else ascii(letter)[1:-1]
        for letter in text
    )


def cumulants_named(family: str, order: int) -> str:
    if order == 1:
        return "the means of the groups" if family == "grouped" else "the means"
    return f"{FAMILY_NAMES[family]} at order {order}"
