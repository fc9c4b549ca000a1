"""The output folder. An earlier result stays untouched until a whole new one is ready."""

import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

from eegtorch import report
from eegtorch._errors import InputError
from eegtorch._files import FIGURES, is_as_written, remove, write_json, write_stamped
from eegtorch._locks import clear_stale_scratch, locked
from eegtorch._provenance import write_run
from eegtorch._settings import current_run
from eegtorch._wording import LOG

QUALITY: str = "quality.csv"
_REPORT, _METHODS = "report.html", "methods.md"
_STAGING, _REPLACED, _ARRIVING = ".partial", ".replaced", ".arriving"


def _discard(folder: Path) -> None:
    """NFS keeps a deleted file that is still open as .nfsXXXX, and with it the folder."""
    shutil.rmtree(folder, ignore_errors=True)


def _move(path: Path, place: Path) -> None:
    place.parent.mkdir(exist_ok=True)
    if path.suffix == ".svg":  # Their folder may be a link to another disk.
        shutil.move(path, place)
    else:
        path.rename(place)


class Output:
    """The ``folder`` in which a workflow writes the files named ``products``."""

    def __init__(
        self, out: str | Path, products: Sequence[str], overwrite: bool, resume: bool = False
    ) -> None:
        self.folder, self.products = Path(out).expanduser(), list(dict.fromkeys(products))
        self.overwrite, self.resume, self._is_new = overwrite, resume, not self.folder.exists()
        self._quality = QUALITY
        if not (self._is_new or self.folder.is_dir()):
            raise InputError(f"out={self.folder} is a file; give a folder.")

    def guard(self, *, resumable: bool = False) -> Self:
        """Refuse to cost the user a result, or ``resumable`` work, that they have not given up."""
        self._claim()
        self._undo_publishing()
        self._share_quality()
        existing = ", ".join(name for name in self.products if (self.folder / name).exists())
        if (existing or resumable) and not (self.overwrite or (self.resume and resumable)):
            raise InputError(
                f"{self.folder} already holds "
                f"{f'a result ({existing})' if existing else 'a stopped run'}; choose another "
                "out=, or add overwrite=true to replace "
                f"it{', or resume=true to go on with it' if resumable else ''}."
            )
        return self

    def _share_quality(self) -> None:
        """Several workflows can share a folder, and each has a quality.csv. The first keeps it."""
        if QUALITY not in self.products or (run := current_run()) is None:
            return
        others = [name for name in self.products if name != QUALITY]
        has_result = any((self.folder / name).exists() for name in others)
        file_name = f"quality.{run.workflow}.csv"
        if (self.folder / file_name).exists() or (
            (self.folder / QUALITY).exists() and not has_result
        ):
            LOG.warning(
                "%s holds another %s, so this run's is %s.", self.folder, QUALITY, file_name
            )
            self._quality, self.products = file_name, [*others, file_name]

    def _claim(self) -> None:
        """Keep other runs out of the folder until this one ends."""
        if (run := current_run()) is None:
            return
        clear_stale_scratch()
        self.folder.mkdir(parents=True, exist_ok=True)
        run.cleanup.callback(self._tidy)
        if run.cleanup.enter_context(locked(self.folder / ".lock")) is False:
            raise InputError(
                f"Another run is writing to {self.folder}; wait for it, or choose another out=."
            )

    def record(
        self,
        staging: Path | None,
        inputs: list[dict[str, Any]],
        settings: Mapping[str, Any],
        **facts: Any,
    ) -> None:
        """Write run.json and, beside a report, methods.md. ``settings`` are the resolved ones."""
        run = current_run()
        assert run is not None
        run.settings |= settings
        run.settings.pop("pipeline", None)  # Its two parts are among the resolved.
        for name in ("corpus", "source"):
            if isinstance(run.settings.get(name), Mapping):
                run.settings["data"] = run.settings.pop(name)
        record = write_run(run, self.folder, staging, **facts, inputs=inputs)
        if staging and _REPORT in self.products:
            write_stamped(report.methods_text(record), staging / _METHODS)

    def resumes(
        self, stamp: Path, settings: Mapping[str, Any], migrate: Callable[[Any], Any] = dict
    ) -> bool:
        """Whether to go on with the work whose settings the JSON file ``stamp`` holds."""
        if not (self.resume and stamp.is_file()):
            return False
        earlier, now = {}, json.loads(json.dumps(settings, default=str))
        try:
            earlier = migrate(json.loads(stamp.read_bytes()))
        except (ValueError, LookupError, TypeError, AttributeError):
            if not self.overwrite:
                raise InputError(
                    f"{stamp} is damaged, so the run cannot be resumed; add overwrite=true to "
                    "start again."
                ) from None
        changed = [key for key, value in now.items() if earlier.get(key) != value]
        if "recordings" in changed and not self.overwrite:
            raise InputError(
                f"The recordings, or how they are read, have changed since the run in "
                f"{self.folder} was begun; add overwrite=true to start again."
            )
        if changed and not self.overwrite:
            raise InputError(
                f"The run in {self.folder} was begun with other settings ({', '.join(changed)}); "
                "repeat its command, or add overwrite=true to start again."
            )
        return not changed

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """A folder for the products alone, which replace the earlier ones if the block succeeds."""
        staging = self.folder / _STAGING
        _discard(staging)
        staging.mkdir(parents=True, exist_ok=True)
        try:
            yield staging
            if (staging / QUALITY).exists():
                (staging / QUALITY).rename(staging / self._quality)
            self._publish(staging)
        finally:
            self._undo_publishing()
            _discard(staging)

    def _for_the_paper(self, staging: Path) -> tuple[list[str], dict[str, str]]:
        """The earlier figures and Methods that go, and where each new one arrives.

        Users edit these, and keep their own beside them. So only what is as we wrote it goes.
        """
        out, arriving = self.folder, {}
        earlier = [*out.glob("methods*.md"), *out.glob(f"{FIGURES}*/*.svg")]
        leaving = [path.relative_to(out).as_posix() for path in earlier if is_as_written(path)]
        for path in [*staging.glob(_METHODS), *sorted(staging.glob(f"{FIGURES}/*"))]:
            place = wanted = path.relative_to(staging)
            if (out / FIGURES).is_file() and wanted.parent.name:
                place = Path(f"{FIGURES}.eegtorch", wanted.name)
            while os.path.lexists(out / place) and place.as_posix() not in leaving:
                place = place.with_suffix(f".eegtorch{place.suffix}")
            if place.name != wanted.name:
                LOG.warning("%s is yours or edited, so this run's is %s.", out / wanted, place.name)
            arriving[place.as_posix()] = wanted.as_posix()
        return leaving, arriving

    def _publish(self, staging: Path) -> None:
        """All old products leave before a new one arrives, so that the folder never holds both."""
        out, replaced = self.folder, self.folder / _REPLACED
        leaving, arriving = self._for_the_paper(staging) if _REPORT in self.products else ([], {})
        made = sorted(path.name for path in staging.glob("[!.]*"))
        made = [name for name in made if name not in (FIGURES, _METHODS)]
        names = list(dict.fromkeys([*self.products, *made]))
        arriving |= {name: name for name in reversed(names) if name in made}
        replaced.mkdir(exist_ok=True)
        for name in [*names, *leaving]:
            if os.path.lexists(out / name):
                _move(out / name, replaced / name)
        write_json(list(arriving), replaced / _ARRIVING)
        for place, name in arriving.items():
            _move(staging / name, out / place)
        replaced.rename(staging / f".{uuid4().hex}")

    def _undo_publishing(self) -> None:
        """Put the earlier result back, if an error or a kill came halfway."""
        if not (replaced := self.folder / _REPLACED).is_dir():
            return
        if (arriving := replaced / _ARRIVING).exists():
            for name in map(Path, json.loads(arriving.read_bytes())):
                is_figure = name.parent.name.startswith(FIGURES)
                remove(self.folder.joinpath(*name.parts[-2 if is_figure else -1 :]))
            arriving.unlink()
        for path in sorted(replaced.glob("[!.]*")):
            for moved in sorted(path.iterdir()) if path.name.startswith(FIGURES) else [path]:
                _move(moved, self.folder / moved.relative_to(replaced))
        _discard(replaced)
        with suppress(OSError):  # if it is empty
            (self.folder / FIGURES).rmdir()

    def _tidy(self) -> None:
        """Leave no empty folder where there was none."""
        if self._is_new:
            with suppress(OSError):
                self.folder.rmdir()
