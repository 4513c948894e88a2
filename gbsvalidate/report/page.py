"""HTML from templates, with every value escaped."""

from functools import cache
from typing import Any

import jinja2

from gbsvalidate.report import wording
from gbsvalidate.support import phrases
from gbsvalidate.support.version import __version__


@cache
def _templates() -> jinja2.Environment:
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
