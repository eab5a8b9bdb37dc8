"""Self-contained HTML pages. Every value is escaped, and nothing is loaded from elsewhere."""

from functools import cache
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from fawac.display.wording import number, percent


@cache
def _environment(package: str) -> Environment:
    loader = ChoiceLoader([PackageLoader(package), PackageLoader("fawac")])
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    environment.filters.update(number=number, percent=percent)
    return environment


def render(package: str, template: str, **values: Any) -> str:
    """Return a page from a template of that package, filled with these values."""
    return _environment(package).get_template(template).render(values)
