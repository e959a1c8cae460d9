"""The commands that make a network and change who is in it: flags only."""

from functools import partial
from pathlib import Path

import click

from protocol import units
from protocol.io.command import FILE, Parsed, nodes_in_file, run_whole

_UNSURE = "the node had answered; `ofc nodes` shows whether it took the change"

config_option = click.option(
    "--config", type=FILE, metavar="FILE", default="network.toml", show_default=True
)


@click.command()
@click.argument("nodes", metavar="NODE[=ADDRESS]...", nargs=-1, required=True)
@click.option("--ip", metavar="SUBNET", multiple=True, help="Give each node a gateway in it.")
@config_option
def init(nodes: tuple[str, ...], ip: tuple[str, ...], config: Path) -> None:
    """Write a new network's file and keys. The first node is the hub.

    One node is enough, as others can then be invited. For example: ofc init office=192.0.2.1
    """
    from ofc.cli import setup

    setup.init(config, nodes, ip)


@click.command()
@click.argument("file", type=FILE)
def keygen(file: Path) -> None:
    """Write a private key to FILE, and print its public key."""
    from ofc.cli import setup

    setup.keygen(file)


@click.command()
@click.argument("node", type=Parsed("NODE", units.parse_name))
@click.option("--address", metavar="HOST", help="Where others can call it. Default: it calls.")
@click.option("--subnet", metavar="NET", multiple=True, help="A network that lies behind it.")
@click.option(
    "--expires",
    type=Parsed("TIME", units.parse_time),
    default="1h",
    help="For how long the token is good. Default: 1h.",
)
@config_option
def invite(
    node: str, address: str | None, subnet: tuple[str, ...], expires: float, config: Path
) -> None:
    """Print a token with which one host can join as NODE.

    Run it where admin.secret is, with that host's node up.
    """
    from ofc.cli import admin

    run_whole(partial(admin.invite, config, node, address, subnet, expires), _UNSURE)


@click.command()
@click.argument("token", metavar="TOKEN|-")
@config_option
def join(token: str, config: Path) -> None:
    """Join a network with a token from `ofc invite`.

    It writes this host's key and the network file. With `-` it reads the token from standard input.
    """
    from ofc.cli import join

    run_whole(partial(join.join, config, join.read_token(token)), "the end; run it again to finish")


@click.command()
@click.argument("node", shell_complete=nodes_in_file)
@config_option
def remove(node: str, config: Path) -> None:
    """Take NODE out of the network, with all that names it.

    Run it where admin.secret is, with that host's node up.
    """
    from ofc.cli import admin

    run_whole(partial(admin.remove, config, node), _UNSURE)


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Write one JSON object.")
@config_option
def nodes(as_json: bool, config: Path) -> None:
    """Show each node, which file it has, and how it is reached."""
    from ofc.cli.nodes import show_nodes

    show_nodes(config, as_json)


@click.command("admin-key")
@click.option("--replace", is_flag=True, help="Put a new key in place of the one that it has.")
@config_option
def admin_key(replace: bool, config: Path) -> None:
    """Make this host the one from which the network file spreads.

    It writes admin.secret, and puts its public key into the file. This host's node must be up.
    """
    from ofc.cli import admin

    run_whole(partial(admin.make_key, config, replace), _UNSURE)


@click.command()
def service() -> None:
    """Have systemd run the node in /etc/ofc, from now on."""
    from ofc.cli import service

    service.install()


NETWORK_COMMANDS = init, keygen, invite, join, remove, nodes, admin_key, service
