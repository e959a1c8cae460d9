"""A transfer's progress bar."""

from rich import progress
from rich.console import Console

from protocol.units import format_rate


class Bar:
    def __init__(self, size: int | None) -> None:
        self._progress = progress.Progress(
            progress.BarColumn(),
            progress.DownloadColumn(),
            progress.TextColumn("{task.description}"),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            auto_refresh=False,
            redirect_stdout=False,
        )
        self._task = self._progress.add_task("", total=size)

    def show(self, done: int, rate_pps: float, price: float) -> None:
        self._progress.start()
        words = f"{format_rate(rate_pps)}  price {price:.4g}"
        self._progress.update(self._task, completed=done, description=words, refresh=True)

    def stop(self) -> None:
        self._progress.stop()
