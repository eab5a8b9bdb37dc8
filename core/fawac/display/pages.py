"""HTML pages, in which every value is escaped. A saved one needs no other file."""

from functools import cache
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from fawac.display.times import duration, format_time, iso_time
from fawac.display.wording import number, percent


def _time(unix_time: float) -> Markup:
    """Return a time in UTC, which page.js turns into the reader's own."""
    return Markup('<time datetime="{}">{}</time>').format(
        iso_time(unix_time), format_time(unix_time)
    )


@cache
def _environment(package: str) -> Environment:
    loader = ChoiceLoader([PackageLoader(package), PackageLoader("fawac")])
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, auto_reload=False
    )
    environment.filters.update(number=number, percent=percent, duration=duration, time=_time)
    return environment


def render(package: str, template: str, **values: Any) -> str:
    """Return a page from a template of that package, filled with these values."""
    return _environment(package).get_template(template).render(values)
