"""A self-contained HTML page, built block by block. All text is escaped."""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from eegtorch import __version__

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS: tuple[str, ...] = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
)
_STYLE: Any = {
    "text.parse_math": False,  # a "$" in a user's label stays text
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "legend.frameon": False,
}
_DPI = 150
_CSS_PIXELS_PER_INCH = 100


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, float):
        form = ".0f" if 10**digits - 1 < abs(value) < 1e9 else f".{digits}g"
        return "" if pd.isna(value) else format(value, form)
    return "" if value is None or value is pd.NA else str(value)


def _spare_measuring(figure: Figure) -> None:
    """Matplotlib measures every tick label again to place an axis label, even an empty one."""
    for ax in figure.axes:
        for axis in (ax.xaxis, ax.yaxis):
            if not axis.get_label_text():
                axis.set_label_coords(0.5, 0.5)


class Page:
    """Collects headings, text, tables and figures, and writes them as one file."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self.title, self.subtitle = title, subtitle
        self._blocks: list[dict[str, Any]] = []

    def heading(self, text: str) -> None:
        self._blocks.append({"kind": "heading", "text": text})

    def text(self, text: str) -> None:
        self._blocks.append({"kind": "text", "text": text})

    def warning(self, text: str) -> None:
        self._blocks.append({"kind": "warning", "text": text})

    def headline(self, *cards: tuple[str, str, str]) -> None:
        """Large figures side by side, each a (label, value, detail)."""
        self._blocks.append({"kind": "headline", "cards": cards})

    def table(self, table: pd.DataFrame, caption: str = "", *, digits: int = 3) -> None:
        rows = [[_cell(value, digits) for value in row] for row in table.itertuples(index=False)]
        block = {"kind": "table", "columns": list(table.columns), "rows": rows, "text": caption}
        self._blocks.append(block)

    @contextmanager
    def figure(self, caption: str, width: float, height: float) -> Iterator[Figure]:
        """A figure of this size in inches to draw on; it joins the page when the block ends."""
        with matplotlib.rc_context(_STYLE):
            figure = Figure(figsize=(width, height), dpi=_DPI, layout="constrained")
            yield figure
            _spare_measuring(figure)
            image = io.BytesIO()
            # savefig would draw it twice.
            FigureCanvasAgg(figure).print_png(image, pil_kwargs={"compress_level": 3})
        png, pixels = base64.b64encode(image.getvalue()).decode(), width * _CSS_PIXELS_PER_INCH
        self._blocks.append({"kind": "figure", "png": png, "text": caption, "width": round(pixels)})

    def write(self, path: Path) -> None:
        loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
        environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
        html = environment.get_template("page.html").render(
            title=self.title, subtitle=self.subtitle, blocks=self._blocks, version=__version__
        )
        path.write_text(html, encoding="utf-8")
