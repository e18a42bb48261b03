"""`python -m isdm_core` is the `isdm` command."""

from .cli.app import main

main()
