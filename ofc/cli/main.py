"""The `ofc` command: flags only. Each command imports what it needs, so `--help` is quick."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click

from ofc.cli import completion
from ofc.cli.lab_flags import lab
from ofc.cli.network_flags import NETWORK_COMMANDS, config_option
from protocol import DISTRIBUTION, units
from protocol.errors import warn
from protocol.io.command import (
    FILE,
    SETTINGS,
    Commands,
    Parsed,
    nodes_in_file,
    run_command,
    run_until_signal,
    run_whole,
)

F = TypeVar("F", bound=Callable[..., Any])

_TIME, _URL = Parsed("TIME", units.parse_time), Parsed("URL", units.parse_url)
_ALIASES = {"active": "source", "passive": "sink"}


class _Ofc(Commands):
    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return super().get_command(ctx, _ALIASES.get(cmd_name, cmd_name))


@click.group(cls=_Ofc, context_settings=SETTINGS)
@click.version_option(package_name=DISTRIBUTION)
def ofc() -> None:
    """Send and receive through a network of ofcd daemons, which shares its links by price.

    To see it work with no set-up, try: ofc lab run homogeneous --speed 10
    """


for _command in lab, *NETWORK_COMMANDS:
    ofc.add_command(_command)


def _reaching_daemon(timeout: str) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for option in (
            click.option("--json", "as_json", is_flag=True, help="Write one JSON object a line."),
            click.option(
                "--timeout",
                type=Parsed("TIME", units.parse_timeout),
                default=timeout,
                help=f"Give up after this much silence, or never with `none`. Default: {timeout}.",
            ),
            click.option(
                "--daemon",
                metavar="HOST:PORT",
                help="The local daemon. Default: $OFC_DAEMON, then 127.0.0.1:7500.",
            ),
        ):
            command = option(command)
        return command

    return decorate


_stats = click.option(
    "--stats",
    type=FILE,
    metavar="FILE",
    help="Add a CSV row per flow and interval.",
)
_quiet = click.option(
    "-q", "--quiet", is_flag=True, help="Print no reports; with --json, only summaries."
)
_cued = click.option("--cued", is_flag=True, hidden=True)
_metrics = click.option(
    "--metrics",
    type=Parsed("HOST:PORT", units.parse_metrics_address),
    help="Serve Prometheus metrics here. With no host, on loopback.",
)


class _WithCommand(click.Command):
    """What follows `--` is a command to run. Any other stray word stays an error."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        at = args.index("--") if "--" in args else len(args)
        try:
            rest, command = super().parse_args(ctx, args[:at]), args[at + 1 :]
        except click.MissingParameter:  # the target itself may follow the `--`
            rest, command = super().parse_args(ctx, args[: at + 2]), args[at + 2 :]
        ctx.params["command"] = command
        return rest

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "[-- COMMAND...]"]


@ofc.command(cls=_WithCommand)
@click.argument(
    "target",
    metavar="NODE:PORT",
    type=Parsed("NODE:PORT", units.parse_target),
    shell_complete=completion.targets,
)
@click.option("-t", "--time", type=_TIME, help="Stop after this long. Default: when interrupted.")
@click.option("--input", "name", metavar="FILE|-", help="Send a file, or standard input.")
@click.option("--listen", type=_URL, help="Carry what comes to tcp://HOST:PORT or udp://HOST:PORT.")
@click.option("--stdio", is_flag=True, help="Join standard input and output to a sink's --connect.")
@click.option(
    "--name", "title", type=Parsed("NAME", units.parse_name), help="For status and reports."
)
@click.option("-w", "--weight", metavar="NUMBER", help="Multiplies the utility. Default: 1.")
@click.option("--group", metavar="NAME", help="Share the budget of a group in the network file.")
@click.option("--min-rate", metavar="RATE", help="Reserve this much, such as 500kbit or 100pps.")
@click.option("--max-rate", metavar="RATE", help="Default: the path's smallest capacity.")
@click.option(
    "--utility",
    metavar="SPEC",
    help="log (default), log1p, nash, quadratic, alpha:a=2, linear, sigmoid:center=5,slope=2"
    " or table:FILE.",
)
@click.option("--rule", metavar="NAME", help="demand (default), fair, fair-smooth or kelly.")
@click.option("--feedback", metavar="NAME", help="sum (default), max, marks or explicit-rate.")
@_reaching_daemon("10s")
@_stats
@_metrics
@_quiet
@_cued
def source(
    target: tuple[str, int],
    time: float | None,
    name: str | None,
    listen: tuple[str, units.Address] | None,
    stdio: bool,
    title: str | None,
    command: list[str],
    **flags: Any,
) -> None:
    """Send to a sink, at the rate that the price allows. Also called `active`.

    It sends test traffic, unless --input, --listen or a COMMAND gives it something to carry.
    The sink keeps a command's output only if the command exits with 0.
    """
    given = {"--input": name is not None, "a command": command, "--listen": listen, "--time": time}
    chosen = [flag for flag, value in (given | {"--stdio": stdio}).items() if value]
    if (name is not None or command or stdio) and len(chosen) > 1:
        raise click.UsageError(f"{chosen[0]} cannot go with {chosen[1]}")
    from ofc.cli import flows
    from protocol.io.files import read_table
    from protocol.schemes.preferences import KEYS, Preferences
    from protocol.wire.label import Label

    words = {key: flags.pop(key) for key in KEYS}
    preferences = Preferences().changed(words, read_table, lambda key: "--" + key.replace("_", "-"))
    common = flows.Options(**flags, label=Label(title or "")), target, preferences
    if name is not None or command:
        run_whole(partial(flows.send_file, *common, name or "", command))
    elif stdio:
        if not run_until_signal(partial(flows.send_stdio, *common)):
            raise SystemExit(1)  # without a word, as ssh ends its proxy with a signal
    elif listen:
        run_until_signal(partial(flows.send_tunnel, *common, listen, time or math.inf))
    else:
        run_until_signal(partial(flows.send_test, *common, time or math.inf))


@ofc.command()
@click.argument("port", type=Parsed("PORT", units.parse_port))
@click.option("--once", is_flag=True, help="Serve one flow, then exit.")
@click.option(
    "--allow",
    metavar="NODE",
    multiple=True,
    help="Take flows only from these nodes.",
    shell_complete=completion.nodes,
)
@click.option("--output", "name", metavar="FILE|-", help="Receive one file, then exit.")
@click.option(
    "--connect",
    type=Parsed("URL", units.parse_target_url),
    help="Pass a tunnel on to tcp://HOST:PORT or udp://HOST:PORT.",
)
@_reaching_daemon("10s")
@_stats
@_metrics
@_quiet
@_cued
def sink(
    port: int, once: bool, name: str | None, connect: tuple[str, units.Address] | None, **flags: Any
) -> None:
    """Receive flows on a port of this node. Also called `passive`.

    It counts and discards test traffic, unless --output or --connect gives it somewhere to go.
    """
    if name is not None and connect:
        raise click.UsageError("--output cannot go with --connect")
    from ofc.cli import flows

    options = flows.Options(**flags)
    if name is not None:
        run_whole(partial(flows.receive_file, options, port, name))
    else:
        run_until_signal(partial(flows.receive_flows, options, port, connect, once))


@ofc.command()
@click.option("--watch", is_flag=True, help="Keep it up to date.")
@_reaching_daemon("2s")
def status(watch: bool, daemon: str | None, timeout: float, as_json: bool) -> None:
    """Show the local daemon's links, prices, queues and clients."""
    from ofc.cli.status import show_status

    show_status(daemon, timeout, watch, as_json)


@ofc.command()
@_reaching_daemon("2s")
def top(daemon: str | None, timeout: float, as_json: bool) -> None:
    """Show what fills each link, and what holds each flow back."""
    from ofc.cli.top import show_top

    show_top(daemon, timeout, as_json)


@ofc.command()
@click.argument("node", shell_complete=completion.nodes)
@_reaching_daemon("2s")
def path(node: str, daemon: str | None, timeout: float, as_json: bool) -> None:
    """Show each hop to NODE, with its price and capacity."""
    from ofc.cli.path import show_path

    run_until_signal(partial(show_path, daemon, timeout, node, as_json))


@ofc.command()
@config_option
@click.option(
    "--node",
    metavar="NAME",
    help="Default: the one whose private key is there.",
    shell_complete=nodes_in_file,
)
@click.option(
    "--private-key", type=FILE, metavar="FILE", help="Default: NAME.key beside the network file."
)
@_metrics
def up(
    config: Path, node: str | None, private_key: Path | None, metrics: units.Address | None
) -> None:
    """Run a node: its daemon, and all that the network file gives it to carry.

    SIGHUP or `ofc reload` reloads the network file.
    """
    from ofc.services.supervisor import Supervisor
    from protocol.io.priority import raise_priority

    raise_priority()
    flags = [f"--metrics={units.format_address(metrics)}"] if metrics else []
    run_until_signal(partial(Supervisor(config, node, private_key).run, flags), reloads=True)


@ofc.command()
@config_option
@click.option(
    "--node",
    type=Parsed("NAME", units.parse_name),
    help="Default: every one that runs from the file on this host.",
    shell_complete=nodes_in_file,
)
def reload(config: Path, node: str | None) -> None:
    """Have the running node read its network file again. Fails if the node refuses it."""
    from protocol.io.reloads import ask_to_reload

    async def ask() -> None:
        warn(await ask_to_reload(config, node))

    run_whole(ask, "the node had answered")


@ofc.command()
def clean() -> None:
    """Undo what a killed `ofc up` has left of `exit` or `via` on this host."""
    from ofc.services.gateway.exit.setup import clean_by_hand

    clean_by_hand()


def main() -> None:
    run_command(ofc, "ofc")
