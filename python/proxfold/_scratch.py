"""Where work is kept while Python runs, for calls that name no place of their own."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.util import Finalize
from pathlib import Path

# For each process, the folders that no call is using.
_idle: dict[int, list[Path]] = {}


@contextmanager
def scratch() -> Iterator[Path]:
    """A folder for one call at a time. Later calls find what it left there, until the process ends."""
    idle = _idle.setdefault(os.getpid(), [])
    try:
        folder = idle.pop()
    except IndexError:
        folder = Path(tempfile.mkdtemp(prefix="proxfold-"))
        # Unlike `atexit`, this also runs in the workers of `multiprocessing`, and never in a forked child.
        Finalize(None, shutil.rmtree, (folder, True), exitpriority=0)
    try:
        yield folder
    finally:
        idle.append(folder)
