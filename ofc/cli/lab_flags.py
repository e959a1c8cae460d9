"""The `ofc lab` commands: flags only."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from ofc.cli import completion
from ofc.lab.scenarios import built_in
from protocol import DISTRIBUTION
from protocol.errors import OfcError
from protocol.io.command import Commands, Parsed
from protocol.units import parse_number

_FOLDER = click.Path(path_type=Path, readable=False)
_scenario = click.argument("name", metavar="SCENARIO", shell_complete=completion.scenarios)
_out = click.option("--out", type=_FOLDER, metavar="DIR", help="Default: a folder in ./results.")
_law = click.option("--law", metavar="NAME", help="Put every link under NAME[:key=value,...].")
_seed = click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Default: 0.")
_json = click.option("--json", "as_json", is_flag=True, help="Write JSON.")


def _do(command: str, flags: dict[str, Any]) -> None:
    if not all(map(find_spec, ("numpy", "scipy", "matplotlib", "networkx"))):
        raise OfcError(
            f"the lab's packages are missing; install {DISTRIBUTION} with the extra [lab]"
        )
    from ofc.cli import lab as commands

    getattr(commands, command)(**flags)


@click.group(cls=Commands)
def lab() -> None:
    """Solve, simulate and run scenarios. SCENARIO is a built-in name or a file."""


@lab.command("list")
def show_list() -> None:
    """List the built-in scenarios."""
    import tomllib

    from ofc.cli.tables import print_table

    texts = {name: path.read_text("utf-8") for name, path in built_in().items()}
    rows = [(name, tomllib.loads(text)["description"]) for name, text in texts.items()]
    print_table(("scenario", "what it shows"), rows)


@lab.command()
@_scenario
@_law
@_json
def solve(**flags: Any) -> None:
    """Print each phase's optimum, and the step that is safe."""
    _do("solve", flags)


@lab.command()
@_scenario
@click.argument("words", metavar="FLOW=RATE...", nargs=-1)
@_json
def weights(**flags: Any) -> None:
    """Find the weights that give each flow a target rate."""
    _do("weights", flags)


@lab.command()
@_scenario
@_out
@_law
@_seed
@click.option("--synchronous", is_flag=True, help="Everything in step: the paper's algorithm A1.")
def simulate(**flags: Any) -> None:
    """Run a scenario on a virtual clock."""
    _do("simulate", flags)


@lab.command()
@_scenario
@_out
@_law
@click.option("--speed", type=Parsed("N", parse_number), default=1, help="Run N times faster.")
def run(**flags: Any) -> None:
    """Run a scenario with real processes on loopback."""
    _do("run", flags)


@lab.command()
@_scenario
@_out
@click.option(
    "--law",
    "laws",
    metavar="NAME",
    multiple=True,
    help="Once for each law, as NAME[:key=value,...]. Default: the scenario's own, clearing,"
    " and gradient and newton with steps to suit it.",
)
@_seed
@_json
def compare(**flags: Any) -> None:
    """Simulate a scenario under several laws."""
    _do("compare", flags)


@lab.command()
@click.argument("folder", metavar="DIR", type=_FOLDER)
def plot(**flags: Any) -> None:
    """Draw report.png again from a result folder."""
    _do("plot", flags)
