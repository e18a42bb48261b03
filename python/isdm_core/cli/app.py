"""The commands. Heavy imports wait until one runs."""

import io
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Annotated

import typer

from .._native import __version__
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
    """Fit a model file, and write params.csv, abundance.csv, map.tif, report.html and fit.isdm.

    A model with time also gets index.csv, trend.csv, centre.csv and residuals.csv.
    """
    from .run import fit_file

    _guarded(
        lambda: fit_file(model, out or model.parent / "results", overwrite=overwrite, threads=threads, quiet=quiet)
    )


@app.command()
def check(model: Annotated[Path, typer.Argument(help="The model file, in TOML.")]) -> None:
    """Report all the faults in a model file and its data, without fitting it."""
    from .check import check_file

    _guarded(lambda: check_file(model))


@app.command()
def predict(
    saved: Annotated[Path, typer.Argument(metavar="FIT", help="A saved fit, such as results/fit.isdm.")],
    layers: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME=RASTER]...", help="New layers. A bare path stands for the covariate of its name."
        ),
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder for results.")] = Path("predictions"),
    boundary: Annotated[Path | None, typer.Option(help="Polygons to use in place of the fit's region.")] = None,
    areas: Annotated[Path | None, typer.Option(help="Polygons that each get a total.")] = None,
    points: Annotated[Path | None, typer.Option(help="A table of places to predict at, in place of a map.")] = None,
    per: Annotated[str | None, typer.Option(help="The unit of area, such as ha or km2.")] = None,
    resolution: Annotated[float | None, typer.Option(help="The size of the map's cells.")] = None,
    period: Annotated[
        list[str] | None,
        typer.Option(help="A period, such as 2020 or 2020Q1. Repeat it, or use commas, for several. [default: all]"),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace results that are already there.")] = False,
) -> None:
    """Apply a saved fit to new rasters or places, and write map.tif and abundance.csv, or predictions.csv."""
    from .run import predict_file

    places = {"boundary": boundary, "areas": areas, "points": points}
    _guarded(
        lambda: predict_file(
            saved,
            layers or [],
            out,
            **places,
            per=per,
            resolution=resolution,
            overwrite=overwrite,
            periods=period or (),
        )
    )


@app.command()
def batch(
    models: Annotated[
        list[Path], typer.Argument(help="Model files. A [batch] section gives species, folds or simulations.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="The folder for results. [default: 'batch' beside the first model file]")
    ] = None,
    workers: Annotated[int | None, typer.Option(help="How many local processes. [default: one for each core]")] = None,
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler to run on instead.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Refit any model that has changed since.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Do not print each fit as it ends.")] = False,
) -> None:
    """Fit many models. One failure spares the others, and a rerun resumes from the finished ones."""
    from .batch import run_batch

    def command() -> bool:
        running = {"workers": workers, "scheduler": scheduler, "overwrite": overwrite, "progress": not quiet}
        done = run_batch(models, out or models[0].parent / "batch", **running)
        if done.failures:
            raise InputError(f"{len(done.failures)} of the models could not be fitted. summary.csv says why.")
        return bool(done.summary["converged"].all())

    _guarded(command)


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write the project.")] = Path("isdm-demo"),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files that have been changed.")] = False,
    study: Annotated[
        str, typer.Option(help="'grassland': a bird, surveyed four ways. 'fisheries': a fish, over eight years.")
    ] = "grassland",
) -> None:
    """Write a small simulated project, and fit it."""
    from .demo_runner import run_demo

    _guarded(lambda: run_demo(folder, overwrite, study))


def _guarded(command: Callable[[], bool]) -> None:
    """Run a command that says whether its fit converged, and turn what happens into an exit status."""

    @cache
    def show(text: str) -> None:
        """Print a warning once, however many passes over the data give it."""
        print(text, file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.simplefilter("default", FitWarning)
        warnings.showwarning = lambda message, *_, **__: show(f"Warning: {message}")
        try:
            status = 0 if command() else NOT_CONVERGED
        except (InputError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            status = BAD_INPUT
        except MemoryError:
            print("Error: there is not enough memory. Use coarser layers or cells.", file=sys.stderr)
            status = BAD_INPUT
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            status = INTERRUPTED
    raise typer.Exit(status)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # a legacy code page must not end a run over one letter
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="isdm")
