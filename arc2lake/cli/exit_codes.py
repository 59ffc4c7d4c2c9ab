"""How every command behaves: its messages and its exit codes."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import click

from arc2lake.errors import Arc2LakeError, UsageError

PARTLY_DONE = 3
INTERRUPTED = 130
CONTEXT = {"help_option_names": ["-h", "--help"], "max_content_width": 110}


@contextmanager
def plain_errors() -> Iterator[None]:
    """Show warnings and the user's mistakes as one line each, without a traceback."""
    log = logging.getLogger("arc2lake")
    handler = logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    if hasattr(sys.stdout, "reconfigure"):  # batch jobs often run in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    show_once = cache(lambda text: click.echo(f"Warning: {text}", err=True))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: show_once(str(message))
            yield
    except UsageError as error:
        raise click.UsageError(str(error)) from None
    except Arc2LakeError as error:
        raise click.ClickException(str(error)) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        raise click.ClickException(f"{error.filename}: {error.strerror}" if error.filename else str(error)) from None
    except KeyboardInterrupt:
        click.echo("\nInterrupted. Run the same command again to resume.", err=True)
        sys.exit(INTERRUPTED)
    finally:
        log.removeHandler(handler)


class Command(click.Command):
    def invoke(self, ctx: click.Context) -> Any:
        with plain_errors():
            return super().invoke(ctx)


def finish(summary: Any) -> None:
    click.echo(str(summary))
    if not summary.ok:
        sys.exit(PARTLY_DONE)
