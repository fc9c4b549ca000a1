"""Where a stream's records go: an LSL outlet, JSON lines and the terminal."""

import json
import math
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from eegtorch._wording import LOG
from eegtorch.workflows._streaming.lsl import import_lsl
from eegtorch.workflows._streaming.scorers import Record, Scorer

_REDRAW_SECONDS = 0.1
_BAR_WIDTH = 40


def _json_line(record: Record) -> str:
    """JSON has no NaN."""
    plain = {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in record.items()
    }
    return json.dumps(plain) + "\n"


def _bars(record: Record, columns: list[str]) -> Table:
    facts = [f"{record['onset'] + record['duration']:.1f} s"]
    if "prediction" in record:
        if "prediction" not in columns:
            facts.append(record["prediction"])
        facts.append("calibrated" if record["calibrated"] else "not calibrated")
    else:
        facts.append(record["measure"])
    table = Table(box=None, show_header=False, title=Text("  ".join(facts)), title_justify="left")
    for name in columns:
        label = name.removeprefix("p_") if "prediction" in record else name
        bar = ProgressBar(1, float(np.nan_to_num(record[name])), width=_BAR_WIDTH)
        has_range = name != "prediction"
        table.add_row(Text(label), bar if has_range else "", f"{record[name]:.2f}")
    return table


class Outputs(ExitStack):
    """With ``show``, a terminal gets bars, and standard output gets JSON unless it is that one."""

    def __init__(
        self,
        scorer: Scorer,
        *,
        path: Path | None,
        outlet: str | None,
        show: bool,
        on_record: Callable[[Record], None] | None,
    ) -> None:
        super().__init__()
        self._columns, self._on_record = scorer.columns, on_record
        self._outlet: Any = None
        if outlet:
            lsl = import_lsl("Publishing an LSL outlet")
            kind, size = scorer.stream_type, len(self._columns)
            info = lsl.StreamInfo(outlet, kind, size, 0.0, "float32", f"eegtorch-{outlet}")
            info.set_channel_names(self._columns)
            LOG.warning(
                "Anyone on the local network can read the LSL outlet %r; outlet=null turns it off.",
                outlet,
            )
            self._outlet = lsl.StreamOutlet(info)
            self.callback(setattr, self, "_outlet", None)
        self._files: list[IO[str]] = []
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._files.append(self.enter_context(path.open("w", encoding="utf-8")))
        console, self._live, self._drawn_at = Console(stderr=True), None, -math.inf
        if show and console.is_terminal:
            live = Live(console=console, auto_refresh=False, redirect_stdout=False)
            self._live = self.enter_context(live)
        if show and not (self._live and sys.stdout.isatty()):
            self._files.append(sys.stdout)

    def write(self, record: Record) -> None:
        line = _json_line(record)
        for file in self._files:
            file.write(line)
            file.flush()
        if self._on_record:
            self._on_record(record)

    def publish(self, record: Record, clock: float | None) -> None:
        """``clock`` is the LSL time of the window's last sample; None stands for now."""
        if self._outlet:
            sample = np.array([record[name] for name in self._columns], np.float32)
            self._outlet.push_sample(sample, clock or 0.0)
        self.write(record)
        if self._live and time.monotonic() - self._drawn_at > _REDRAW_SECONDS:
            self._live.update(_bars(record, self._columns), refresh=True)
            self._drawn_at = time.monotonic()
