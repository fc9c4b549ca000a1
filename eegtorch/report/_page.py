"""A self-contained HTML page, built block by block, and its figures as SVG. Text is escaped."""

import base64
import functools
import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from eegtorch import __version__
from eegtorch._files import FIGURES, write_stamped
from eegtorch.report._style import STYLE

Card = tuple[str, str, str]  # label, value and detail
LONG_TABLE = 12  # rows; a longer one is folded
_DPI, _CSS_PIXELS_PER_INCH, _LONGEST_NAME = 150, 100, 60
# The sections that would end further down than this are folded.
_OPEN_PIXELS, _LINE_PIXELS, _LETTERS_A_LINE = 6500, 28, 130
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]")


@dataclass
class _Block:
    kind: str
    text: str = ""
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    name: str = ""
    png: str = ""
    width: int = 0
    height: int = 0

    @property
    def pixels(self) -> int:
        """About its height on the page."""
        lines = 2 + len(self.text) // _LETTERS_A_LINE
        if self.kind != "long table":
            lines += len(self.rows)
        return self.height + _LINE_PIXELS * lines


@dataclass
class _Section:
    title: str
    is_folded: bool
    blocks: list[_Block] = field(default_factory=list)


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


def _rendered(figure: Figure) -> tuple[str, str]:
    """As PNG in base64, and as SVG. savefig would lay each out anew, which takes longest."""
    _spare_measuring(figure)
    png, svg = io.BytesIO(), io.StringIO()
    FigureCanvasAgg(figure).print_png(png, pil_kwargs={"compress_level": 3})
    figure.set_layout_engine("none")
    FigureCanvasSVG(figure).print_svg(svg, metadata={"Date": None})
    return base64.b64encode(png.getvalue()).decode(), _NOT_IN_XML.sub("", svg.getvalue())


@functools.cache
def _template() -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    return environment.get_template("page.html")


class Page:
    """Collects a report: first its lead, and then sections of text, tables and figures."""

    def __init__(self, title: str, subtitle: str = "", credit: str = "") -> None:
        self.title, self.subtitle, self.credit = title, subtitle, credit
        self._sections = [_Section("", False)]
        self._svgs: dict[str, str] = {}

    def _add(self, block: _Block) -> None:
        self._sections[-1].blocks.append(block)

    def lead(self, finding: str, cards: Sequence[Card], cautions: Sequence[str]) -> None:
        """What was found, its main figures, and what a reader must know before quoting them."""
        self._add(_Block("finding", finding))
        if cards:
            self.cards(*cards)
        for caution in cautions:
            self.warning(caution)

    def heading(self, text: str, *, folded: bool = False) -> None:
        self._sections.append(_Section(text, folded))

    def text(self, text: str) -> None:
        self._add(_Block("text", text))

    def warning(self, text: str) -> None:
        self._add(_Block("warning", text))

    def cards(self, *cards: Card) -> None:
        self._add(_Block("cards", rows=cards))

    def table(self, table: pd.DataFrame, caption: str = "", *, digits: int = 3) -> None:
        rows = [[_cell(value, digits) for value in row] for row in table.itertuples(index=False)]
        is_long = len(rows) > LONG_TABLE
        self._add(_Block("long table" if is_long else "table", caption, list(table.columns), rows))

    def _free_name(self, wanted: str) -> str:
        stem = re.sub(r"[^a-z0-9]+", "-", wanted.casefold())[:_LONGEST_NAME].strip("-") or "figure"
        name, copies = stem, 1
        while name in self._svgs:
            copies += 1
            name = f"{stem}-{copies}"
        return name

    @contextmanager
    def figure(self, name: str, caption: str, width: float, height: float) -> Iterator[Figure]:
        """A figure of this size in inches, which joins the page when the block ends."""
        with matplotlib.rc_context(STYLE):
            figure = Figure(figsize=(width, height), dpi=_DPI, layout="constrained")
            yield figure
            name = self._free_name(name)
            png, self._svgs[name] = _rendered(figure)
        wide, tall = (round(inches * _CSS_PIXELS_PER_INCH) for inches in (width, height))
        self._add(_Block("figure", caption, name=name, png=png, width=wide, height=tall))

    def _fold_what_is_far_down(self) -> None:
        pixels = 0
        for number, section in enumerate(self._sections):
            height = sum(block.pixels for block in section.blocks)
            if number > 1 and pixels + height > _OPEN_PIXELS:
                section.is_folded = True
            if not section.is_folded:
                pixels += height

    def write(self, path: Path, figures: Path | None = None) -> None:
        """The folder ``figures`` lies by default beside the page."""
        figures = figures or path.with_name(FIGURES)
        for name, svg in self._svgs.items():
            figures.mkdir(exist_ok=True)
            write_stamped(svg, figures / f"{name}.svg")
        self._fold_what_is_far_down()
        html = _template().render(
            title=self.title,
            subtitle=self.subtitle,
            credit=self.credit,
            lead=self._sections[0].blocks,
            sections=self._sections[1:],
            figures=Path(os.path.relpath(figures, path.parent)).as_posix(),
            version=__version__,
        )
        path.write_text(html, encoding="utf-8")
