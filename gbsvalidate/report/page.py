"""HTML from templates, with every value escaped."""

from functools import cache
from typing import TYPE_CHECKING, Any

from gbsvalidate.report import wording
from gbsvalidate.support import phrases
from gbsvalidate.support.version import __version__

if TYPE_CHECKING:
    import jinja2


@cache
def _templates() -> "jinja2.Environment":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gbsvalidate.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(version=__version__, wording=wording, phrases=phrases)
    return environment


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(values)
