"""What an output folder says of itself, with a run.json or, from earlier releases, without."""

import html
import json
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegtorch._csv import read_csv


@dataclass(frozen=True)
class Folder:
    """``record`` is the workflow's part of run.json, and empty if there is none."""

    path: Path
    workflow: str
    record: dict[str, Any]

    @property
    def result(self) -> dict[str, Any]:
        return self.record.get("result", {})

    @property
    def positions(self) -> np.ndarray | None:
        points = self.result.get("positions")
        return None if points is None else np.array(points, float)

    def json(self, name: str) -> Any:
        return json.loads((self.path / name).read_bytes())

    def table(self, name: str, numbers: Collection[str] = ()) -> pd.DataFrame:
        return read_csv(self.path / f"{name}.csv", numbers)

    def table_if_any(self, name: str) -> pd.DataFrame | None:
        if name == "quality" and (self.path / f"quality.{self.workflow}.csv").exists():
            name = f"quality.{self.workflow}"
        return self.table(name) if (self.path / f"{name}.csv").exists() else None

    @cached_property
    def _report(self) -> str:
        path = self.path / "report.html"
        return path.read_text(encoding="utf-8") if path.exists() else ""

    def paragraphs(self, kind: str) -> list[str]:
        """Of the report, before its first heading. Earlier releases kept their notes only there."""
        lead = self._report.partition("<h2>")[0]
        return list(map(html.unescape, re.findall(f'<p class="{kind}">(.*?)</p>', lead, re.DOTALL)))

    @property
    def notes(self) -> list[str]:
        if "analysed" in self.record:
            return self.record["analysed"]["notes"]
        return self.paragraphs("warning")
