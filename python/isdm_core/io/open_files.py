"""Files are opened for each read and closed again, except while many steps of one are read in a row."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

_File = TypeVar("_File")

_kept: ContextVar[tuple[ExitStack, dict[Path, Any]] | None] = ContextVar("kept_open", default=None)


@contextmanager
def keeping_open() -> Iterator[None]:
    """Keep the file that was last `opened` open, until another is or until the block ends."""
    if _kept.get() is not None:
        yield
        return
    with ExitStack() as stack:
        token = _kept.set((stack, {}))
        try:
            yield
        finally:
            _kept.reset(token)


@contextmanager
def opened(path: Path, open_file: Callable[[Path], AbstractContextManager[_File]]) -> Iterator[_File]:
    if (kept := _kept.get()) is None:
        with open_file(path) as file:
            yield file
        return
    stack, files = kept
    if path not in files:
        stack.close()
        files.clear()
        files[path] = stack.enter_context(open_file(path))
    yield files[path]
