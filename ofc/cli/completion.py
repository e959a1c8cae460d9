"""What the shell offers for a half-typed node or scenario."""

from contextlib import suppress

import click
from click.shell_completion import CompletionItem

from ofc.lab.scenarios import built_in
from protocol.errors import OfcError
from protocol.io.command import nodes_in_file

TIMEOUT = 0.3  # seconds


def nodes(ctx: click.Context, param: click.Parameter, typed: str) -> list[str]:
    """Those that the local daemon knows, or else those of network.toml."""
    from ofc.cli.query import fetch
    from protocol.io.environment import daemon_address
    from protocol.wire.messages import Directory, Topic

    with suppress(OfcError):
        address = daemon_address(ctx.params.get("daemon"))
        names = fetch(address, TIMEOUT, Topic.DIRECTORY, Directory).ids
        return [name for name in names if name.startswith(typed.lower())]
    return nodes_in_file(ctx, param, typed)


def targets(ctx: click.Context, param: click.Parameter, typed: str) -> list[str]:
    return [f"{name}:" for name in nodes(ctx, param, typed)]


def scenarios(ctx: click.Context, param: click.Parameter, typed: str) -> list[CompletionItem]:
    names = [name for name in built_in() if name.startswith(typed)]
    return [*map(CompletionItem, names)] or [CompletionItem(typed, type="file")]
