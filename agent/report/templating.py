"""Loads the templates of the reports, with the filters that they share."""

import re

import jinja2
from markupsafe import Markup, escape

from agent.core.remedies import Action, Option
from agent.presentation.numbers import moment, seconds, sentence
from agent.presentation.wording import Wording, worded


def template_named(name: str, wording: Wording) -> jinja2.Template:
    """Returns a template that escapes what it prints, and words its remedies."""

    def finalize(value: object) -> object:
        """Words every value that the template prints. Markup has passed through here already."""
        is_text = isinstance(value, str) and not isinstance(value, Markup)
        return worded(str(value), wording) if is_text else value

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("agent.report"),
        autoescape=True,
        finalize=finalize,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"Action": Action, "Option": Option}
    environment.filters |= {
        "moment": moment,
        "seconds": seconds,
        "sentence": sentence,
        "prose": lambda text: _with_code(worded(text, wording)),
        "css_string": _css_string,
    }
    return environment.get_template(name)


def _with_code(text: str) -> Markup:
    """Escapes a message, and sets what it has between backticks as code."""
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _css_string(text: str) -> Markup:
    """Quotes text for a style sheet, where HTML's own escapes mean nothing."""
    return Markup('"' + re.sub(r"[^A-Za-z0-9-]", lambda m: f"\\{ord(m[0]):06x}", text) + '"')
