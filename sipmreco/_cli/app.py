"""The `sipmreco` program: its commands, messages and exit codes."""

import contextlib
import importlib
import logging
import os
import pkgutil
import sys
from typing import Annotated

import typer

from sipmreco._cli import commands
from sipmreco._errors import OutOfMemoryError, SipmrecoError
from sipmreco._messages import for_command_line, word_record

_INTERRUPTED = 130


class _Messages(logging.Handler):
    """Prints log messages, worded for the command line.

    It looks up stderr for each, because a progress bar swaps that to print above itself.
    """

    def emit(self, record: logging.LogRecord) -> None:
        word_record(record, for_command_line)
        with contextlib.suppress(OSError):  # a closed pipe must not end the run
            sys.stderr.write(f"{self.format(record)}\n")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"sipmreco {version('sipmreco')}")
        raise typer.Exit


def build_app() -> typer.Typer:
    """The program with all its commands."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )

    @app.callback()
    def sipmreco(
        version: Annotated[
            bool, typer.Option("--version", callback=_print_version, help="Print the version.")
        ] = False,
    ) -> None:
        """Count photons with silicon photomultipliers, far into saturation.

        Try `demo`. With a file of your own, go from `inspect` through `calibrate` and `reco`
        to `plot`. Options follow the command's name.
        """

    for module in pkgutil.iter_modules(commands.__path__):
        command = importlib.import_module(f"{commands.__name__}.{module.name}")
        command.register(app)
    _spell_out_summaries(app)
    return app


def _spell_out_summaries(app: typer.Typer) -> None:
    """Give each command its whole first paragraph as a summary, which typer would cut short."""
    for command in app.registered_commands:
        command.short_help = _summary(command.callback.__doc__)
    for group in app.registered_groups:
        if group.typer_instance is not None:
            _spell_out_summaries(group.typer_instance)


def _summary(text: str | None) -> str:
    first_paragraph, _, _ = (text or "").partition("\n\n")
    return " ".join(first_paragraph.split())


def main() -> None:
    """Run the command line."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # --jobs alone decides the threads
    log = logging.getLogger("sipmreco")
    log.addHandler(_Messages())
    log.setLevel(logging.INFO)
    try:
        app = build_app()
        app(prog_name="sipmreco")
    except SipmrecoError as error:
        print(f"error: {for_command_line(error)}", file=sys.stderr)
        sys.exit(error.exit_code)
    except MemoryError:
        advice = "ask for more, or take fewer entries with --set input.entry_stop=N"
        print(f"error: out of memory; {advice}", file=sys.stderr)
        sys.exit(OutOfMemoryError.exit_code)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(_INTERRUPTED)
