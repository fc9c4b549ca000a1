"""Checked, resumable downloads."""

import hashlib
import http.client
import shutil
import urllib.error
import urllib.request
from pathlib import Path

from eegtorch._errors import InputError

_TIMEOUT_SECONDS = 60
_RANGE_PAST_END = 416
_PARTIAL_CONTENT = 206


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _continue(url: str, part: Path) -> None:
    have = part.stat().st_size if part.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        response = urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)
    except urllib.error.HTTPError as error:
        error.close()
        if error.code == _RANGE_PAST_END:
            return
        raise
    with response, part.open("ab" if response.status == _PARTIAL_CONTENT else "wb") as file:
        shutil.copyfileobj(response, file)
        if response.length:
            raise ConnectionError(f"the transfer ended {response.length} bytes early")


def fetch(url: str, target: Path, sha256: str | None = None) -> None:
    """Download to ``target``, which appears only once it is whole and matches its checksum."""
    part = target.with_name(target.name + ".part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _continue(url, part)
    except (OSError, http.client.HTTPException) as error:
        raise InputError(
            f"{url} did not download ({error}); run the same command again to resume."
        ) from error
    if sha256 is not None and _sha256(part) != sha256:
        part.unlink()
        raise InputError(f"{url} does not match its checksum; run the same command again.")
    part.replace(target)
