"""Time that Python itself would waste: on collecting garbage, and on imports that go unused."""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module


@contextmanager
def no_collection() -> Iterator[None]:
    """For making many objects that all stay: the collector would scan them again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def collect_seldom() -> None:
    """For a process of our own, most of whose objects are modules that live until it ends."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def import_seaborn_without_scipy() -> None:
    """For a process of our own. We draw nothing for which seaborn wants its optional SciPy."""
    hidden = [name for name in ("scipy.stats", "scipy.cluster") if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        import_module("seaborn")
    finally:
        for name in hidden:
            del sys.modules[name]
