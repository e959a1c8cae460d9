"""Tables for the terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from protocol.errors import sanitize


def print_table(
    heads: Sequence[str], rows: Iterable[Sequence[object]], title: str = "", clear: bool = False
) -> None:
    table = Table(*heads, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*(sanitize(str(cell)) for cell in row))
    # Wide, because a long line is better than a figure that is cut short.
    console = Console(markup=False, highlight=False, emoji=False, width=1000)
    if clear:
        console.clear()
    if title:
        console.print(sanitize(title), style="bold")
    console.print(table)
