"""The `koopjax` command: its subcommands, and how each kind of failure ends."""

import argparse
import contextlib
import errno
import importlib.metadata
import io
import os
import re
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import jax

from koopjax._cli.cache import keep_compiled_code, repairing_cache
from koopjax._cli.commands import demo, fit, propagate, spectrum
from koopjax._cli.messages import nearest, suggestion

COMMANDS = {"fit": fit, "propagate": propagate, "spectrum": spectrum, "demo": demo}
"""Each module has a docstring for `--help`, `add_arguments(parser)` and `run(args) -> int`."""

_EXAMPLE = """examples:
  koopjax fit model.toml data.csv --plot fit.png
  koopjax propagate model.toml states.csv --until 10 --out paths.csv
  koopjax spectrum model.toml
  koopjax demo

'koopjax COMMAND --help' shows a command's options, and a model file."""


class _ArgumentParser(argparse.ArgumentParser):
    """A parser with short errors, which takes `-1e3` for a value and not for an option."""

    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        """Exit with the message and a pointer to `--help`, in place of the whole usage text."""
        self.exit(2, f"error: {message.rstrip('.')}\nSee '{self.prog} --help'.\n")


def _version() -> str:
    """Return the installed version of the package, or a remark that it is not installed."""
    try:
        return importlib.metadata.version("koopjax")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the command line. The result's `command` is the module that is to run."""
    parser = _ArgumentParser(
        prog="koopjax",
        description="Fit and propagate ordinary differential equations, from text files.",
        epilog=_EXAMPLE,
    )
    version = f"koopjax {_version()}, on jax {jax.__version__}"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=module.__doc__)
        command.set_defaults(command=module)
        module.add_arguments(command)
    if not argv:
        parser.exit(2, parser.format_help())
    if argv[0].startswith("-"):
        return parser.parse_args(argv)
    if argv[0] not in COMMANDS:
        parser.error(f"unknown command {argv[0]!r}. {suggestion(argv[0], list(COMMANDS))}")
    # Files and options may come in any order, which argparse allows only without subcommands.
    return commands.choices[argv[0]].parse_intermixed_args(argv[1:])


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. `KOOPJAX_DEBUG=1` shows tracebacks."""
    jax.config.update("jax_enable_x64", True)
    if argv is None:
        # This is a process of its own, so no caller's settings are disturbed.
        keep_compiled_code()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        args = _parse_arguments(sys.argv[1:] if argv is None else argv)
        with _unwinding_on_kill(), repairing_cache():
            status = args.command.run(args)
        sys.stdout.flush()
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:
        # The program that reads our output, such as `head`, has closed the pipe. Send the rest to
        # the null device, or Python would complain again as it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141  # A shell gives this status to a process that SIGPIPE has ended.
    except Exception as error:
        if os.environ.get("KOOPJAX_DEBUG"):
            raise
        print(f"error: {_explain(error)}", file=sys.stderr)
        return 1
    return status


@contextlib.contextmanager
def _unwinding_on_kill() -> Iterator[None]:
    """Let `kill` unwind the stack as Ctrl-C does, so that unfinished files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _explain(error: Exception) -> str:
    """Return the message for an error, with a remedy if one is known."""
    if isinstance(error, OSError) and error.strerror:
        if error.filename is None:
            return f"{error.strerror}."
        return f"{error.filename}: {error.strerror}. {_remedy(error)}".rstrip()
    if isinstance(error, MemoryError):
        return str(error) or "out of memory. Try a smaller problem."
    if isinstance(error, ValueError | TypeError | RuntimeError | OSError):
        return str(error)
    return (
        f"{type(error).__name__}: {error}. This is a fault in koopjax: set KOOPJAX_DEBUG=1 to see "
        "where, and please report it."
    )


def _remedy(error: OSError) -> str:
    """Return a sentence of advice for a file that could not be opened, or an empty string."""
    if error.errno == errno.ENOENT:
        folder, name = os.path.split(error.filename)
        with contextlib.suppress(OSError):
            near = nearest(name, os.listdir(folder or "."))
            return f"Did you mean {os.path.join(folder, near)}?" if near else "Check the name."
        return f"There is no folder {folder}."
    if error.errno == errno.EISDIR:
        return "Give the name of a file."
    if error.errno == errno.EACCES:
        return "Check its permissions, and close it if another program has it open."
    return ""
