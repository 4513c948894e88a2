"""The options of the likelihood tests, checked once."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

from gbsvalidate.support.errors import InputError
from gbsvalidate.support.limits import MAX_COUNT

_RANGE = re.compile(r"(\d{1,9})(?:\s*[-–]\s*(\d{1,9}))?")


@dataclass(frozen=True)
class Choices:
    """What the user fixed. The plan chooses whatever is None."""

    counts: tuple[int, ...] | None = None
    shots: int | None = None
    subsystems: tuple[int, ...] | None = None
    refit: bool = True
    selected: bool | None = None

    @classmethod
    def of(cls, counts: Any, shots: Any, subsystems: Any, refit: Any, selected: Any) -> Self:
        if shots is not None and not (_is_whole(shots) and 1 <= shots < 2**62):
            raise InputError(f"shots: is {shots!r}. Give the most to use at each total: 1 or more.")
        for name, given in (("refit", refit), ("selected", selected)):
            if given not in (True, False, None):
                raise InputError(f"{name}: is {given!r}. Give true or false.")
        return cls(
            _whole_numbers("counts", counts, "totals, such as 21-24"),
            None if shots is None else int(shots),
            _whole_numbers("subsystems", subsystems, "numbers of modes, such as 20,40,60"),
            refit is None or bool(refit),
            None if selected is None else bool(selected),
        )


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _whole_numbers(name: str, given: Any, example: str) -> tuple[int, ...] | None:
    """From one number, several, or text such as "5,8-10"."""
    if given is None:
        return None
    refusal = InputError(f"{name}: is {given!r}. Give {example}, from 1 to {MAX_COUNT:,}.")
    if isinstance(given, str):
        numbers: list[Any] = []
        for word in given.split(","):
            if not (found := _RANGE.fullmatch(word.strip())):
                raise refusal
            low, high = int(found[1]), int(found[2] or found[1])
            if not low <= high <= MAX_COUNT:
                raise refusal
            numbers += range(low, high + 1)
    else:
        numbers = list(given) if isinstance(given, Iterable) else [given]
    if not numbers or not all(_is_whole(n) and 1 <= n <= MAX_COUNT for n in numbers):
        raise refusal
    return tuple(sorted(set(map(int, numbers))))
