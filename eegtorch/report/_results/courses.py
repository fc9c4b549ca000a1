"""What :func:`eegtorch.workflows.dynamic_connectivity` returns."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from eegtorch._checks import check_choice
from eegtorch._csv import read_csv
from eegtorch._errors import InputError
from eegtorch.report._dynamic_figures import plot_courses, plot_event_locked
from eegtorch.report._panels import measure_label
from eegtorch.report._results.choosing import choice, refuse, rows_with

if TYPE_CHECKING:
    _Path = Path
else:
    _Path = type(Path())  # Before Python 3.12, Path itself cannot have subclasses.


class TimeCourses(_Path):
    """The path of a dynamic analysis's ``report.html``, which also opens the results beside it.

    Parameters
    ----------
    *args, **kwargs
        As for :class:`pathlib.Path`.

    Examples
    --------
    >>> from eegtorch.data.simulators import switching_sines
    >>> from eegtorch.workflows import dynamic_connectivity
    >>> result = dynamic_connectivity(switching_sines().recording, "out", bands=["alpha"])
    >>> result.name, len(result.pairs), result.courses()["value"].shape[:2]
    ('report.html', 1, (1, 1))
    """

    @property
    def pairs(self) -> pd.DataFrame:
        """Each recording's, band's and pair's mean, SD and mean window width."""
        return read_csv(self.with_name("pairs.csv"))

    @property
    def event_locked(self) -> pd.DataFrame | None:
        """The mean over the pairs by condition, band and time; None without events."""
        path = self.with_name("event_locked.csv")
        return read_csv(path) if path.exists() else None

    def courses(self, file: str | None = None) -> dict[str, np.ndarray]:
        """Open one recording's time courses.

        Parameters
        ----------
        file : str, optional
            As in the column of ``pairs``, or its last part; by default the first.

        Returns
        -------
        dict
            ``value`` and ``width`` as ``(bands, pairs, times)``, and those three axes.
        """
        if "courses" not in (pairs := self.pairs):
            raise InputError("This run kept no time courses, as save_courses was false.")
        if file not in set(pairs["file"]):
            pairs["file"] = [Path(name).name for name in pairs["file"]]
        saved = rows_with(pairs, file=file)["courses"].iloc[0]
        with np.load(self.parent / "courses" / Path(saved).name) as arrays:
            return dict(arrays)

    def plot(
        self,
        kind: str = "courses",
        *,
        band: str | None = None,
        file: str | None = None,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Draw connectivity over time.

        Parameters
        ----------
        kind : {"courses", "event_locked"}
            Each pair in one recording, or each condition's average around its events.
        band, file : str, optional
            By default the first.
        ax : Axes, optional
            The matplotlib axes to draw on; by default those of a new pyplot figure.
        **style
            Further arguments of :func:`eegtorch.report.plot_courses` or ``plot_event_locked``.

        Returns
        -------
        Axes
            Those drawn on.
        """
        check_choice("kind of plot", kind, ["courses", "event_locked"])
        if kind == "courses":
            saved = self.courses(file)
            bands, names = saved["bands"].tolist(), ["-".join(pair) for pair in saved["pairs"]]
            values = saved["value"][bands.index(choice("band", band, bands))]
            style = {"label": measure_label(str(saved["measure"]))} | style
            ax = plot_courses(values, saved["times"], names, ax=ax, **style)
            ax.set_xlabel("time (s)")
            return ax
        refuse(kind, file=file)
        if (table := self.event_locked) is None:
            raise InputError("These recordings had no events to average around.")
        table = rows_with(table, band=choice("band", band, table["band"]))
        curves = {
            str(name): (rows["value"].to_numpy(), rows["value_error"].to_numpy())
            for name, rows in table.groupby("condition", sort=False)
        }
        with np.load(self.with_name("event_locked.npz")) as arrays:
            style = {"label": measure_label(str(arrays["measure"]))} | style
        ax = plot_event_locked(curves, table["time"].unique(), ax=ax, **style)
        ax.legend()
        return ax
