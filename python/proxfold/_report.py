"""Tables and figures, for terminals, notebooks and pandas."""

import base64
import html
import io
import os
import uuid
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from . import _checks, _native
from ._call import silent
from ._checks import PathLike

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True)
class Figure:
    """One figure of a report. A notebook shows it."""

    name: str
    svg: str = field(repr=False)

    def png(self) -> bytes:
        """The content of a PNG file."""
        return _native.png(silent(), self.svg)

    def save(self, path: PathLike) -> None:
        """Writes ``.svg`` or ``.png``, atomically."""
        file = _checks.writable(_checks.path(path, "path"), "path")
        if (suffix := file.suffix.lower()) not in (".svg", ".png"):
            raise ValueError(f"{file}: a figure is written as .png or .svg; choose one of those")
        file.parent.mkdir(parents=True, exist_ok=True)
        draft = file.with_name(f".{uuid.uuid4().hex}{suffix}")
        try:
            draft.write_bytes(self.png() if suffix == ".png" else self.svg.encode())
            os.replace(draft, file)
        finally:
            draft.unlink(missing_ok=True)

    def _repr_svg_(self) -> str:
        return self.svg

    def _repr_png_(self) -> bytes:
        return self.png()


class Parts(NamedTuple):
    text: str
    html: str
    latex: str
    csv: str
    csv_by_layer: str | None
    figures: list[tuple[str, str]]


def frame(csv: str) -> "pandas.DataFrame":
    try:
        import pandas
    except ImportError as error:
        raise ImportError("`to_pandas` needs pandas: pip install pandas. `to_csv` works without it") from error
    names = dict.fromkeys(("method", "metric", "proxfold_version"), str)
    return pandas.read_csv(io.StringIO(csv), dtype=names, keep_default_na=False, na_values=[""])


class Report:
    """Prints as a table, and shows in a notebook as the table with the first figure."""

    _parts: Parts

    @property
    def figures(self) -> dict[str, Figure]:
        """The figures of the report by name, with the main one first."""
        return {name: Figure(name, svg) for name, svg in self._parts.figures}

    @property
    def figure(self) -> Figure | None:
        """The main figure, unless there is nothing to draw."""
        return next(iter(self.figures.values()), None)

    def to_csv(self) -> str:
        """The text of the report's CSV file."""
        return self._parts.csv

    def to_latex(self) -> str:
        """The table for LaTeX, with ``booktabs``."""
        return self._parts.latex

    def __repr__(self) -> str:
        return self._parts.text

    def _repr_html_(self) -> str:
        if (figure := self.figure) is None:
            return self._parts.html
        # As an image, the figure shares no style and no id with the page.
        source = "data:image/svg+xml;base64," + base64.b64encode(figure.svg.encode()).decode()
        return f'{self._parts.html}<img alt="{html.escape(figure.name)}" src="{source}" style="max-width:100%">'
