"""The report's figures of learned bands and spatial patterns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eegtorch.report._matrices import head_points
from eegtorch.report._page import Page
from eegtorch.report._panels import panels, placed_count
from eegtorch.report._signals import plot_topography
from eegtorch.report._style import COLOURS


class BandShape(NamedTuple):
    name: str
    frequencies: np.ndarray
    gain: np.ndarray
    seconds: np.ndarray
    weight: np.ndarray


class Patterns(NamedTuple):
    """``maps`` is (classes, bands, channels); ``change`` is each one's relative power change."""

    band_names: Sequence[str]
    maps: np.ndarray
    change: np.ndarray


def add_band_shapes(page: Page, shapes: Sequence[BandShape]) -> None:
    page.heading("Learned bands")
    caption = (
        "The gain that the final model learned over each band's frequencies, and its weight over "
        "the window. Both began at 1. A level weight counts the whole window alike, and says how "
        "much the band counts."
    )
    names = list(dict.fromkeys(shape.name for shape in shapes))
    with page.figure("learned bands", caption, 9, 3) as figure:
        spectrum, course = figure.subplots(1, 2)
        for k, shape in enumerate(shapes):
            colour = COLOURS[names.index(shape.name) % len(COLOURS)]
            label = shape.name if k < len(names) else None
            spectrum.plot(shape.frequencies, shape.gain, color=colour, label=label)
            course.plot(shape.seconds, shape.weight, color=colour)
        spectrum.set(xlabel="frequency (Hz)", ylabel="gain")
        course.set(xlabel="time in the window (s)", ylabel="weight")
        for ax in (spectrum, course):
            ax.axhline(1, color="0.6", linestyle="--", linewidth=1)
            ax.set_ylim(bottom=0)
        spectrum.legend()


def add_patterns(
    page: Page, classes: Sequence[str], ch_names: Sequence[str], patterns: Patterns
) -> None:
    page.heading("Learned spatial patterns")
    caption = (
        "Of the sources that the learned filters pass, the one whose power differs most in each "
        "class from the mean of the classes, and by how much. A map shows how strongly that source "
        "reaches each channel under the average reference; its sign is arbitrary. These are the "
        "training subjects, so the differences are larger than in new ones."
    )
    titles = [
        f"{classes[k]}, {patterns.band_names[band]}: {change:+.0%}"
        for (k, band), change in np.ndenumerate(patterns.change)
    ]
    columns = len(patterns.band_names) if len(patterns.band_names) > 1 else None
    on_head = placed_count(head_points(ch_names)) > 1
    bar = "relative strength" if on_head else None
    with panels(
        page, "spatial patterns", caption, titles, columns=columns, bar=bar, aspect=0.95
    ) as axes:
        for ax, values in zip(axes, patterns.maps.reshape(len(axes), -1), strict=True):
            if on_head:
                plot_topography(values, ch_names, ax=ax, limits=(-1, 1), label=None)
            else:
                ax.bar(range(len(values)), values)
                ax.set_xticks(range(len(values)), ch_names, rotation=90, fontsize=6)
