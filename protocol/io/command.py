"""What both commands do at their edge: one-line errors, exit codes, logging and signals."""

import atexit
import io
import logging
import math
import os
import signal
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn, TextIO

import click

from protocol.errors import BadInput, OfcError, first_leaf, sanitize, unknown
from protocol.io.writer import Writer
from protocol.units import parse_name

SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 100}
FILE = click.Path(path_type=Path, readable=False)


class Parsed(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    """An argument that one of the protocol's parsers reads."""

    def __init__(self, name: str, parse: Callable[[Any], object]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value)
        except BadInput as error:
            self.fail(str(error), param, ctx)


class Commands(click.Group):
    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if not args[0].startswith("-") and self.get_command(ctx, args[0]) is None:
            raise unknown("command", args[0], self.list_commands(ctx))
        return super().resolve_command(ctx, args)


def nodes_in_file(ctx: click.Context, param: click.Parameter, typed: str) -> list[str]:
    """For the shell to complete. It reads only the names, so a faulty file still helps."""
    from protocol.io.files import read_text
    from protocol.parsing.document import parse_toml

    with suppress(BadInput):
        top = parse_toml(read_text(Path(ctx.params.get("config") or "network.toml")))
        return [parse_name(name) for name in top.named("nodes") if name.startswith(typed.lower())]
    return []


class RateLimit(logging.Filter):
    """Lets each message through ten times a minute, and then says how many it held back."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[object, tuple[float, int]] = {}  # by format string, so bounded

    def filter(self, record: logging.LogRecord) -> bool:
        since, count = self._seen.get(key := record.msg, (record.created, 0))
        if not 0 <= record.created - since < 60:
            if count > 10:
                record.msg = f"{record.msg} ({count - 10} more like this were not logged)"
            since, count = record.created, 0
        self._seen[key] = since, count + 1
        return count < 10


def discard(output: TextIO) -> None:
    """Send all further output nowhere, as its reader has gone."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), output.fileno())


def _hold_closed_descriptors() -> None:
    """Fill a closed standard stream with one that fails, or a socket would take its number."""
    for descriptor, wrong_way in enumerate([os.O_WRONLY, os.O_RDONLY, os.O_RDONLY]):
        try:
            os.fstat(descriptor)
        except OSError:
            os.set_inheritable(os.open(os.devnull, wrong_way), True)
    sys.stdout = sys.stdout or io.StringIO()


def run_command(command: click.Command, name: str) -> NoReturn:
    if instruction := os.environ.get(variable := f"_{name.upper()}_COMPLETE"):
        from click.shell_completion import shell_complete

        sys.exit(shell_complete(command, {}, name, variable, instruction))
    _hold_closed_descriptors()
    sys.stderr = errors = Writer(2, getattr(sys.stderr, "encoding", "utf-8"))
    atexit.register(errors.drain)
    handler = logging.StreamHandler()
    handler.addFilter(RateLimit())
    logging.basicConfig(format=f"{name}: %(message)s", handlers=[handler])
    logging.getLogger("ofc").setLevel(logging.INFO)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the locale lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.raiseExceptions = False
    # As PID 1 a process ignores SIGTERM unless it has a handler.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with command.make_context(name, sys.argv[1:]) as context:
            command.invoke(context)
        sys.stdout.flush()
    except BaseException as raised:
        sys.exit(_report(first_leaf(raised), name))
    sys.exit(0)


def _report(error: BaseException, name: str) -> int:
    match error:
        case click.exceptions.Exit():
            return error.exit_code
        case click.exceptions.NoArgsIsHelpError():
            error.show()
            return 2
        case BrokenPipeError():  # the reader has seen enough; keep the exit's flush quiet too
            discard(sys.stdout)
            return 0
        case KeyboardInterrupt():
            message, code = "interrupted", 1
        case click.ClickException():
            message, code = error.format_message(), error.exit_code
        case OfcError():
            message, code = str(error), 2 if isinstance(error, BadInput) else 1
        case OSError():
            message, code = ": ".join(filter(None, (error.filename, error.strerror))), 1
        case _:
            raise error
    sys.stderr.write(f"{name}: {sanitize(message or str(error))}\n")
    return code


def run_until_signal(main: Callable[[], Awaitable[None]], *, reloads: bool = False) -> bool:
    """Run under trio. Returns False if a signal cut it short. SIGHUP does, unless it `reloads`."""
    import trio  # not above: --help has no need of it, and it takes as long as all the rest

    finished, endings = False, [signal.SIGINT, signal.SIGTERM]
    for number in [signal.SIGQUIT] if reloads else [signal.SIGQUIT, signal.SIGHUP]:
        if signal.getsignal(number) != signal.SIG_IGN:  # as it is under nohup
            endings.append(number)

    async def work(scope: trio.CancelScope) -> None:
        nonlocal finished
        await main()
        finished = True
        scope.cancel()

    async def supervise() -> None:
        # Look-ups that a mute nameserver holds must not use up the threads that other work needs.
        trio.to_thread.current_default_thread_limiter().total_tokens = math.inf
        with trio.open_signal_receiver(*endings) as signals:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(work, nursery.cancel_scope)
                await anext(signals)
                nursery.cancel_scope.cancel()

    trio.run(supervise)
    return finished


def run_whole(work: Callable[[], Awaitable[None]], end: str = "the transfer was confirmed") -> None:
    """For work that has failed unless it reaches its `end`."""
    if not run_until_signal(work):
        raise OfcError(f"interrupted before {end}")
