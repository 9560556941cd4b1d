"""The ``spiseg`` command. Nothing imported here may import Gammapy, which takes seconds."""

from __future__ import annotations

import atexit
import gc
import logging
from functools import partial

import click

from .._stack import with_stack_room
from .._version import __version__
from ..workflow.messages import one_line, printable, show_notes
from ..workflow.run import SavedInPart
from .blocks import blocks
from .fetch import examples, fetch
from .run import demo, run
from .survey import survey

_VOLUME = "spiseg.level"
_INTERRUPTED = 130  # the exit status that shells give Ctrl-C


def _volume_options() -> list[click.Option]:
    """The flags that every command has."""

    def remember(context: click.Context, option: click.Parameter, given: bool) -> None:
        if given:
            context.meta[_VOLUME] = logging.DEBUG if option.name == "verbose" else logging.WARNING
            context.with_resource(show_notes(context.meta[_VOLUME]))

    switch = partial(click.Option, is_flag=True, expose_value=False, callback=remember)
    return [
        switch(["-q", "--quiet"], help="Print only warnings and errors."),
        switch(["-v", "--verbose"], help="Print all details, and tracebacks."),
    ]


class _Group(click.Group):
    """Turns any failure into one line and a non-zero exit."""

    def invoke(self, ctx: click.Context) -> object:
        try:
            with show_notes(logging.INFO):
                return with_stack_room(partial(super().invoke, ctx))
        except click.UsageError as error:
            hint = f" See '{(error.ctx or ctx).command_path} --help'."
            raise _failure(printable(error.format_message()) + hint, error.exit_code) from error
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except SavedInPart as remark:
            click.echo(f"Interrupted: {remark}.", err=True)
            ctx.exit(_INTERRUPTED)
        except KeyboardInterrupt:
            raise _failure("interrupted; nothing unfinished was written", _INTERRUPTED) from None
        except Exception as error:
            if ctx.meta.get(_VOLUME) == logging.DEBUG:
                raise
            raise _failure(one_line(error), 1) from error


def _failure(message: str, status: int) -> click.ClickException:
    failure = click.ClickException(message)
    failure.exit_code = status  # type: ignore[misc]
    return failure


@click.group(
    "spiseg",
    cls=_Group,
    commands=[demo, fetch, run, blocks, survey, examples],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="spiseg")
def main() -> None:
    """INTEGRAL/SPI light curves, with time bins found from the data."""
    # On its way out, Python would spend a second looking for garbage among Gammapy's modules.
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)


for _command in main.commands.values():
    _command.params += _volume_options()

if __name__ == "__main__":
    main()
