"""The output folder. An earlier result stays untouched until a whole new one is ready."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from eegtorch._errors import InputError
from eegtorch._files import remove

_STAGING = ".partial"


class Output:
    """The ``folder`` in which a workflow writes the files named ``products``."""

    def __init__(
        self, out: str | Path, products: Sequence[str], overwrite: bool, resume: bool = False
    ) -> None:
        self.folder, self.products = Path(out).expanduser(), products
        self.overwrite, self.resume, self._is_new = overwrite, resume, not self.folder.exists()
        if not (self._is_new or self.folder.is_dir()):
            raise InputError(f"out={self.folder} is a file; give a folder.")

    def guard(self, *, resumable: bool = False) -> Self:
        """Refuse to cost the user a result, or ``resumable`` work, that they have not given up."""
        found = ", ".join(name for name in self.products if (self.folder / name).exists())
        if (found or resumable) and not (self.overwrite or (self.resume and resumable)):
            raise InputError(
                f"{self.folder} already holds {f'a result ({found})' if found else 'a stopped run'}"
                "; choose another out=, or add overwrite=true to replace it"
                f"{', or resume=true to go on with it' * resumable}."
            )
        return self

    def resumes(self, stamp: Path, settings: Mapping[str, Any]) -> bool:
        """Whether to go on with the work whose settings the JSON file ``stamp`` holds."""
        if not (self.resume and stamp.is_file()):
            return False
        earlier, now = {}, json.loads(json.dumps(settings, default=str))
        with suppress(ValueError):
            earlier = json.loads(stamp.read_bytes())
        changed = [key for key, value in now.items() if earlier.get(key) != value]
        if changed and not self.overwrite:
            raise InputError(
                f"The run in {self.folder} was begun with other settings ({', '.join(changed)}); "
                "repeat its command, or add overwrite=true to start again."
            )
        return not changed

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """A scratch folder, whose contents replace the products if the block succeeds."""
        out, staging = self.folder, self.folder / _STAGING
        remove(staging)
        staging.mkdir(parents=True)
        try:
            yield staging
            made = sorted(path.name for path in staging.iterdir())
            (replaced := staging / _STAGING).mkdir()
            for name in {*self.products, *made}:
                if (out / name).exists():
                    (out / name).rename(replaced / name)
                if name in made:
                    (staging / name).rename(out / name)
        finally:
            remove(staging)
            self.tidy()

    def tidy(self) -> None:
        """Leave no empty folder where there was none."""
        if self._is_new:
            with suppress(OSError):
                self.folder.rmdir()
