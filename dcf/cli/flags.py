"""Flags, made from the declarations of the options."""

import typing
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, Literal

import click
from pydantic.fields import FieldInfo

from dcf import methods
from dcf.options.base import Options, flag

_PLACEHOLDERS = {int: "N", float: "X", tuple: "A,B,..."}


def _kinds(annotation: Any) -> Iterator[Any]:
    """An annotation and everything nested in it."""
    yield annotation
    if typing.get_origin(annotation) is not Literal:
        for argument in typing.get_args(annotation):
            yield from _kinds(argument)


def placeholder(name: str, field: FieldInfo) -> str | None:
    """What stands for an option's value in help; empty for a switch, None if it is no flag."""
    if name == "memory_limit":
        return "SIZE"
    if name == "method":
        return "|".join(methods.names())
    if name == "donors":
        return "N|all"
    for kind in _kinds(field.annotation):
        origin = typing.get_origin(kind) or kind
        if origin is Literal:
            return "|".join(typing.get_args(kind))
        if origin is bool or origin is dict:
            return "" if origin is bool else None
        if origin in (int, float, tuple):
            return _PLACEHOLDERS[origin]
    return "TEXT"


def default_text(field: FieldInfo) -> str:
    if isinstance(field.default, tuple):
        return ",".join(map(str, field.default))
    return "" if field.default is None or field.default is False else str(field.default)


class GroupedOption(click.Option):
    heading = "Options"


def refuse_repeats(command: click.Command, ctx: click.Context, arguments: list[str]) -> None:
    """click would keep the last value of a flag that is given twice, and say nothing."""
    _, _, order = command.make_parser(ctx).parse_args(list(arguments))
    for option, count in Counter(order).items():
        takes_one = isinstance(option, click.Option) and not (option.is_flag or option.multiple)
        if takes_one and count > 1:
            listed = option.metavar == _PLACEHOLDERS[tuple]
            fix = "once, with commas between its values" if listed else "once: it takes one value"
            raise click.UsageError(f"{option.opts[0]} is given {count} times. Give it {fix}.", ctx)


class Commands(click.Group):
    """Holds every command to `refuse_repeats`."""

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, arguments = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            refuse_repeats(command, click.Context(command, ctx, name), arguments)
        return name, command, arguments


class GroupedCommand(click.Command):
    """Lists the flags under the headings of their groups."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "heading", "Options"), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def with_flags(*groups: type[Options]) -> Callable[[click.Command], click.Command]:
    """Give a command a flag for each option. Values arrive as text, or None when not given."""

    def decorate(command: click.Command) -> click.Command:
        for group in groups:
            for name, field in group.model_fields.items():
                taken = any(parameter.name == name for parameter in command.params)
                if taken or (value := placeholder(name, field)) is None:
                    continue
                default = default_text(field)
                option = GroupedOption(
                    [flag(name) if value else f"{flag(name)}/{flag('no_' + name)}", name],
                    metavar=value or None,
                    default=None,
                    help=f"{field.description}{f' [{default}]' if default else ''}",
                )
                option.heading = str(group.__doc__)
                command.params.append(option)
        return command

    return decorate


def given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}
