"""How a call runs: its threads, and where its progress and warnings go."""

import html
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

from . import _checks
from ._errors import respelt, warn

Progress: TypeAlias = bool | Callable[[str, int, int], object] | None
Call: TypeAlias = tuple[int, Callable[[str, str, int, int, str], None] | None]

# Work that ends sooner draws no bar.
_PATIENCE = 0.5
_REDRAW = 0.1
_MOST_THREADS = 1024
_threads = 0


def set_threads(threads: int | None) -> None:
    """Sets the number of worker threads of later calls, or with ``None`` uses all cores. No result depends on it."""
    global _threads
    number = 0 if threads is None else _checks.count(threads, "threads")
    if number > _MOST_THREADS:
        raise ValueError(f"threads is {number}; it must be at most {_MOST_THREADS}")
    _threads = number


def silent() -> Call:
    """For work that has nothing to report."""
    return _threads, None


class _Terminal:
    """One line on stderr, drawn over and over."""

    def __init__(self) -> None:
        self.width = 0

    def _write(self, text: str) -> None:
        # A closed stderr must not stop the work.
        with suppress(OSError, ValueError, AttributeError):
            sys.stderr.write(text)
            sys.stderr.flush()

    def bar(self, task: str, share: float, detail: str) -> None:
        line = f"{task} [{'=' * round(28 * share):28}] {detail}"[: shutil.get_terminal_size().columns - 1]
        self._write("\r" + line.ljust(self.width))
        self.width = len(line)

    def clear(self) -> None:
        if self.width:
            self._write("\r" + " " * self.width + "\r")
        self.width = 0

    def note(self, text: str) -> None:
        self.clear()
        self._write(text + "\n")


class _Notebook:
    """One output of the cell, which shows the bar under the latest note and is empty at the end."""

    def __init__(self) -> None:
        self.handle: Any = None
        self.latest = ""

    def _show(self, content: dict[str, str]) -> None:
        if self.handle is not None:
            self.handle.update(content, raw=True)
        else:
            self.handle = sys.modules["IPython.display"].display(content, raw=True, display_id=True)

    def bar(self, task: str, share: float, detail: str) -> None:
        latest, name, detail = map(html.escape, (self.latest, task, detail))
        markup = f'<div>{latest}</div>{name} <progress value="{share:.3f}"></progress> {detail}'
        self._show({"text/html": markup, "text/plain": f"{task} {share:.0%}"})

    def clear(self) -> None:
        if self.handle is not None:
            self._show({"text/html": "", "text/plain": ""})

    def note(self, text: str) -> None:
        self.latest = text


def _display(progress: Progress) -> _Terminal | _Notebook | None:
    if progress is not None and progress is not True:
        return None
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _Notebook()
    with suppress(OSError, ValueError, AttributeError):
        if progress or sys.stderr.isatty():
            return _Terminal()
    return None


@contextmanager
def watched(progress: Progress, notes: bool = True) -> Iterator[Call]:
    """For work whose warnings are raised and whose progress is shown."""
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise _checks.wrong_type("progress", "True, False, None or a function", progress)
    display, start = _display(progress), time.monotonic()
    due = start if progress else start + _PATIENCE

    def report(kind: str, text: str, done: int, total: int, detail: str) -> None:
        nonlocal due
        if kind == "warning":
            if display:
                display.clear()
            warn(text)
        elif kind == "progress" and callable(progress):
            progress(text, done, total)
        elif display and kind == "note" and notes:
            display.note(respelt(text))
        elif display and kind == "progress" and (now := time.monotonic()) >= due:
            display.bar(text, min(done / max(total, 1), 1), f"{now - start:.0f} s {detail}")
            due = now + _REDRAW

    try:
        yield _threads, report
    finally:
        if display:
            display.clear()
