"""The output folder. An earlier result stays untouched until a whole new one is ready."""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from eegtorch._errors import InputError

_STAGING = ".partial"


def refuse_earlier_result(out: Path, products: Sequence[str], remedy: str = "") -> None:
    found = [name for name in products if (out / name).exists()]
    if found:
        raise InputError(
            f"{out} already holds a result ({', '.join(found)}); "
            f"choose another out=, or add overwrite=true to replace it{remedy}."
        )


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def staged_output(out: Path, products: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """A scratch folder, whose contents replace ``products`` in ``out`` if the block succeeds."""
    if not overwrite:
        refuse_earlier_result(out, products)
    if out.exists() and not out.is_dir():
        raise InputError(f"out={out} is a file; give a folder.")
    is_new, staging = not out.exists(), out / _STAGING
    remove(staging)
    staging.mkdir(parents=True)
    try:
        yield staging
        made = sorted(path.name for path in staging.iterdir())
        replaced = staging / _STAGING
        replaced.mkdir()
        for name in {*products, *made}:
            if (out / name).exists():
                (out / name).rename(replaced / name)
            if name in made:
                (staging / name).rename(out / name)
    finally:
        remove(staging)
        if is_new:
            with suppress(OSError):
                out.rmdir()


def write_json(content: Any, path: Path) -> None:
    path.write_text(json.dumps(content, indent=2, default=str) + "\n", encoding="utf-8")
