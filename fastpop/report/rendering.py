"""HTML from templates, which escape every value."""

from functools import cache
from pathlib import Path

import minijinja

from fastpop.errors import number

TEMPLATES = Path(__file__).with_name("templates")


@cache
def _environment() -> minijinja.Environment:
    return minijinja.Environment(
        loader=lambda name: (TEMPLATES / name).read_text(encoding="utf-8"),
        auto_escape_callback=lambda name: "html",
        undefined_behavior="strict",
        filters={"number": number},
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(template: str, **values: object) -> str:
    return _environment().render_template(template, **values)
