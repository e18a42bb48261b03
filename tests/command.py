"""The `isdm` command, run in this process."""

from isdm_core.cli.app import app
from typer.testing import CliRunner


def isdm(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
