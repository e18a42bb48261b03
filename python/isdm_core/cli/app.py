"""The commands. Heavy imports wait until one runs."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from .. import __version__
from ..errors import FitWarning, InputError, InputWarning

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130

app = typer.Typer(
    help="Fit several surveys of one species to one surface, and get habitat effects, totals and maps.",
    epilog="Exit status: 0 for a good fit, 2 for bad input, 3 for a fit that did not converge.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"isdm-core {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def fit(
    model: Annotated[Path, typer.Argument(help="The model file, in TOML.")],
    out: Annotated[
        Path | None, typer.Option(help="The folder for results. [default: 'results' beside the model file]")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace results that are already there.")] = False,
    threads: Annotated[int | None, typer.Option(help="How many threads to use. [default: one for each core]")] = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")] = False,
) -> None:
    """Fit a model file, and write params.csv, abundance.csv and map.tif."""
    from .run import fit_file

    _guarded(
        lambda: fit_file(model, out or model.parent / "results", overwrite=overwrite, threads=threads, quiet=quiet)
    )


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write the project.")] = Path("isdm-demo"),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files that have been changed.")] = False,
) -> None:
    """Write a small simulated project with four surveys, and fit it."""
    from .demo import run_demo

    _guarded(lambda: run_demo(folder, overwrite))


def _guarded(command: Callable[[], bool]) -> None:
    """Run a command that says whether its fit converged, and turn what happens into an exit status."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.simplefilter("default", FitWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
        try:
            status = 0 if command() else NOT_CONVERGED
        except (InputError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            status = BAD_INPUT
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            status = INTERRUPTED
    raise typer.Exit(status)


def main() -> None:
    app(prog_name="isdm")
