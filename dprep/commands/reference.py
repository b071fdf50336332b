"""The commands and their options, written out as Markdown."""

import inspect

import click

from dprep.commands import GROUPS, main


def markdown() -> str:
    lines = []
    for title, group in GROUPS.items():
        lines += [f"## {title}", ""]
        for name in group:
            command = main.get_command(click.Context(main), name)
            assert command, "it is listed"
            lines += _of_command(command, click.Context(command, info_name=f"dprep {name}"))
    return "\n".join(lines)


def _of_command(command: click.Command, context: click.Context) -> list[str]:
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    lines = [f"### {context.command_path}", "", f"`{usage}`", ""]
    lines += [inspect.cleandoc(command.help or ""), ""]
    records = (
        one.get_help_record(context) for one in command.params if isinstance(one, click.Option)
    )
    rows = [
        f"| `{_cell(option)}` | {_cell(meaning)} |" for option, meaning in filter(None, records)
    ]
    return [*lines, "| Option | Meaning |", "|---|---|", *rows, ""] if rows else lines


def _cell(text: str) -> str:
    return text.replace("|", "\\|")
