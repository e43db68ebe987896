"""Lays out `--help`: the commands in groups, and a line for each method, rule and controller."""

from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from agent.cli.wording import for_the_terminal
from agent.core.goals import GoalKind
from agent.core.request import Controller, Method, Rule

COMMAND_GROUPS = {
    "Get started": ("demo", "init"),
    "Connect to a PLC (these write nothing to it)": ("profiles", "browse", "check"),
    "Find the loops that need work": ("assess", "valve-test"),
    "Tune a live loop": ("tune", "retune", "apply", "rollback", "recover"),
    "Work from recordings and past runs": ("analyze", "history", "report", "audit"),
    "Run and secure the service": ("serve", "cert", "trust", "user", "pin"),
    "Simulate and benchmark": ("simulate", "plc", "bench"),
}
"""A command is listed only if it is here, and a test holds that each one is."""


# The context and the formatter are click's, which newer versions of typer keep private.
class GroupedCommands(TyperGroup):
    """Lists the commands under headings, in the order in which a newcomer needs them."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for heading, names in COMMAND_GROUPS.items():
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), self._summary(name)) for name in names])

    def invoke(self, ctx: Any) -> Any:
        """Runs the command, and words any remedy in the refusal of an option."""
        try:
            return super().invoke(ctx)
        except typer.BadParameter as error:
            error.message = for_the_terminal(error.message)
            raise

    def _summary(self, name: str) -> str:
        first_paragraph = (self.commands[name].help or "").partition("\n\n")[0]
        return " ".join(first_paragraph.split()).partition(". ")[0].removesuffix(".") + "."


class ExplainedCommand(TyperCommand):
    """Explains the choices of whichever of --method, --rule, --goal and --controller it has."""

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        options = {param.name for param in self.params}
        for option, (heading, rows) in _explanations().items():
            if option in options:
                with formatter.section(heading):
                    formatter.write_dl([(name, for_the_terminal(text)) for name, text in rows])
        super().format_epilog(ctx, formatter)


def _explanations() -> dict[str, tuple[str, list[tuple[str, str]]]]:
    return {
        "method": ("Methods", [(each, f"{each.description}.") for each in Method]),
        "rule": (
            "Rules [and the methods that they work from]",
            [(each, f"{each.description}. [{_methods_of(each)}]") for each in Rule],
        ),
        "goal": ("Goals", [(each, f"{each.description}.") for each in GoalKind]),
        "controller": ("Controllers", [(each, f"{each.description}.") for each in Controller]),
    }


def _methods_of(rule: Rule) -> str:
    methods = [method for method in Method if rule in method.rules]
    return "any" if len(methods) == len(Method) else ", ".join(methods)
