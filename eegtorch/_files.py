"""Files that another process, or the next run after a kill, sees whole or not at all."""

import hashlib
import json
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

FIGURES = "figures"


def digest_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:32]


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def whole(path: Path, scratch: Path | None = None) -> Iterator[Path]:
    """Where to make a file or folder, which becomes ``path`` if the block succeeds."""
    part = (scratch or path.parent) / f".{uuid.uuid4().hex}.part"
    try:
        yield part
        part.replace(path)
    finally:
        remove(part)


def write_json(content: Any, path: Path) -> None:
    with whole(path) as part:
        part.write_text(json.dumps(content, indent=2, default=str) + "\n", encoding="utf-8")


def _stamp(content: bytes) -> bytes:
    return f"\n<!-- eegtorch {hashlib.sha256(content).hexdigest()[:16]} -->\n".encode()


def write_stamped(text: str, path: Path) -> None:
    """SVG or Markdown that ends in its checksum, so that a later run can tell if it was edited."""
    content = text.encode(errors="backslashreplace")
    path.write_bytes(content + _stamp(content))


def is_as_written(path: Path) -> bool:
    """Whether ``write_stamped`` wrote it, and nobody has changed it."""
    try:
        content = path.read_bytes()
    except OSError:
        return False
    return content.endswith(_stamp(content[: -len(_stamp(b""))]))
