"""The command line. Exit codes: 0 done, 2 bad input or usage, 1 anything else."""

import signal
import sys
import traceback
from typing import NoReturn

import click

from dcf.cli import pipeline, results
from dcf.cli.flags import Commands
from dcf.core.errors import DcfError
from dcf.execution.startup import prepare_process
from dcf.version import __version__


@click.group(
    cls=Commands,
    commands=[*pipeline.COMMANDS, *results.COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="dcf")
def commands() -> None:
    """Counterfactual inference for very large sequential trials."""


def _fail(message: str, code: int) -> NoReturn:
    from dcf.store.faults import redact

    click.echo(f"dcf: {redact(message)}", err=True)
    sys.exit(code)


def main() -> None:
    # By default SIGTERM would skip every `finally`, and leave workers and a lease behind.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    prepare_process()
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="replace")
    try:
        sys.exit(commands(prog_name="dcf", standalone_mode=False))
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except click.Abort:
        _fail("Stopped. Finished blocks are kept: repeat the command to resume.", 1)
    except DcfError as error:
        _fail(str(error), error.exit_code)
    except OSError as error:
        _fail(f"{error}. Mend that, and repeat the command; a run resumes where it stopped.", 1)
    except Exception:  # A fault of dcf's own: show where, without any secret in a URL.
        _fail(traceback.format_exc(), 1)
