"""Plain-text help in sections, by each command's and option's `rich_help_panel`.

Typer draws such sections only with Rich, which would also put every error message in a box.
"""

from collections import defaultdict
from typing import Any, TypeAlias

from typer.core import TyperCommand, TyperGroup

# Typer's context and formatter are Click's in some versions, and its own in others.
Context: TypeAlias = Any
Formatter: TypeAlias = Any


def _write(formatter: Formatter, sections: dict[str, list[tuple[str, str]]]) -> None:
    for title, rows in sections.items():
        with formatter.section(title):
            formatter.write_dl(rows)


class Commands(TyperGroup):
    def format_commands(self, ctx: Context, formatter: Formatter) -> None:
        sections = defaultdict(list)
        for name, command in self.commands.items():
            summary = " ".join((command.help or "").partition("\n\n")[0].split())
            sections[getattr(command, "rich_help_panel", "")].append((name, summary))
        _write(formatter, sections)


class Command(TyperCommand):
    def format_options(self, ctx: Context, formatter: Formatter) -> None:
        sections = defaultdict(list)
        for parameter in self.get_params(ctx):
            if row := parameter.get_help_record(ctx):
                plain = "Arguments" if parameter.param_type_name == "argument" else "Options"
                sections[getattr(parameter, "rich_help_panel", None) or plain].append(row)
        _write(formatter, sections)

    def format_help_text(self, ctx: Context, formatter: Formatter) -> None:
        """The example, kept as the epilog, comes before the options and is never wrapped."""
        super().format_help_text(ctx, formatter)
        with formatter.section("Example"):
            formatter.write(f"  {self.epilog}\n")

    def format_epilog(self, ctx: Context, formatter: Formatter) -> None:
        pass
