"""A line of progress for long work, and the number of threads that it runs on."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING

from . import _native
from .errors import require_whole

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Report = Callable[[str], None]
ProgressOption = bool | Report | None

_QUIET_SECONDS = 1.0


@contextmanager
def reporting(progress: ProgressOption) -> Iterator[Report]:
    """Yield a function to call with each step's description.

    `None` shows steps on a terminal or in a notebook once the work has lasted a second. `True` always
    writes them to standard error, `False` never does, and a function receives them instead.
    """
    if callable(progress):
        yield progress
        return
    live = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    if progress is False or not live:
        yield (lambda step: print(step, file=sys.stderr)) if progress else (lambda step: None)
        return
    from rich.console import Console
    from rich.text import Text

    started, status, shown = time.monotonic(), Console(stderr=True).status(""), False
    with ExitStack() as stack:

        def report(step: str) -> None:
            nonlocal shown
            elapsed = time.monotonic() - started
            status.update(Text(f"{step} ({elapsed:.0f} s)"))
            if not shown and (progress or elapsed > _QUIET_SECONDS):
                stack.enter_context(status)
                shown = True

        yield report


@contextmanager
def using_threads(threads: int | None = None) -> Iterator[None]:
    """Run native work on this many threads, and NumPy's BLAS on one.

    BLAS has only small matrices here, and its idle threads spin on the cores that the real work needs.
    """
    with ExitStack() as stack:
        if threads is not None:
            stack.callback(_native.set_threads, _native.set_threads(min(require_whole("threads", threads, 1), 1024)))
        stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield


@cache
def _libraries() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
