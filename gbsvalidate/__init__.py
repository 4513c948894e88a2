"""Validate Gaussian boson sampling experiments by their cumulants."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gbsvalidate.support.errors import InputError as InputError
from gbsvalidate.support.version import __version__ as __version__

if TYPE_CHECKING:
    from gbsvalidate.theory.matrix_functions import hafnian as hafnian
    from gbsvalidate.theory.matrix_functions import loop_hafnian as loop_hafnian
    from gbsvalidate.theory.matrix_functions import loop_montrealer as loop_montrealer
    from gbsvalidate.theory.matrix_functions import montrealer as montrealer
    from gbsvalidate.theory.state import GaussianState as GaussianState

# Names load on first use, so that `--help` needs no numba and a cumulant needs no pandas.
_EXPORTS = {
    "theory.matrix_functions": ("hafnian", "loop_hafnian", "loop_montrealer", "montrealer"),
    "theory.state": ("GaussianState",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = ["InputError"]
__all__.extend(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
