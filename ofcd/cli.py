"""The `ofcd` command."""

from functools import partial
from pathlib import Path

import click

from ofcd.capabilities import drop_capabilities
from protocol import DISTRIBUTION
from protocol.errors import some_of
from protocol.io.command import (
    FILE,
    SETTINGS,
    Parsed,
    nodes_in_file,
    run_command,
    run_until_signal,
)
from protocol.io.priority import raise_priority
from protocol.units import Address, parse_metrics_address


@click.command(context_settings=SETTINGS, no_args_is_help=True)
@click.option("--config", type=FILE, metavar="FILE", required=True, help="The network file.")
@click.option(
    "--node",
    metavar="NAME",
    help="Which of its nodes this daemon is.",
    shell_complete=nodes_in_file,
)
@click.option(
    "--metrics",
    type=Parsed("HOST:PORT", parse_metrics_address),
    help="Serve Prometheus metrics here. With no host, on loopback.",
)
@click.option("--stats", type=FILE, metavar="FILE", help="Add a CSV row per link and interval.")
@click.option(
    "--private-key", type=FILE, metavar="FILE", help="Default: NAME.key beside the network file."
)
@click.option("--check", is_flag=True, help="Only validate the network file.")
@click.option("--supervised", is_flag=True, hidden=True)
@click.option("--emulate", is_flag=True, hidden=True)
@click.version_option(package_name=DISTRIBUTION)
def ofcd(
    config: Path,
    node: str | None,
    metrics: Address | None,
    stats: Path | None,
    private_key: Path | None,
    check: bool,
    supervised: bool,
    emulate: bool,
) -> None:
    """Forward packets between the nodes of a network, and price this node's links.

    SIGHUP or `ofc reload` reloads the network file.
    """
    from ofcd.settings import load
    from ofcd.supervisor_pipe import SupervisorPipe
    from protocol.network.file import parse_node
    from protocol.network.routes import Routes

    read = partial(load, config, node, private_key, emulate=emulate, warn=not supervised)
    supervisor = SupervisorPipe() if supervised else None
    settings = read(text=supervisor.read() if supervisor else None, strict=check)
    nodes, links = settings.network.nodes, settings.network.links
    name = None if node is None else parse_node(node, nodes)
    if check:
        click.echo(f"{config} is valid: nodes {len(nodes)}, links {len(links) // 2}")
        reached = Routes(settings.network).paths_from(first := next(iter(nodes)))
        if apart := [name for name in nodes if name not in reached]:
            click.echo(f"ofcd: no links lead from {first} to {some_of(apart)}", err=True)
    elif name is None:
        raise click.UsageError(f"say which node this is, as in --node {next(iter(nodes))}")
    else:
        from ofcd.daemon import Daemon

        daemon = Daemon(read, config, name, settings, supervisor)
        run_until_signal(partial(daemon.run, metrics, stats, emulate), reloads=True)


def main() -> None:
    raise_priority()
    drop_capabilities()
    run_command(ofcd, "ofcd")
