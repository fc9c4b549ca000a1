"""What ``input=`` means: a file, a folder or a manifest."""

import re
from collections import Counter
from pathlib import Path

from eegtorch._errors import InputError
from eegtorch.data._corpus import Entry, natural_key
from eegtorch.data._datasets.manifest import COLUMNS, manifest_in, read_manifest, subject_of
from eegtorch.data._io.formats import SUFFIXES, TEXT, recordings_in
from eegtorch.data._io.options import Reading
from eegtorch.data._io.table import WORKBOOKS, column_key, unicode_encoding

_HEAD_BYTES = 2**14


def is_manifest(path: Path) -> bool:
    """Whether a path is a manifest or a folder with one, as against a table of samples."""
    if path.is_dir():
        return manifest_in(path) is not None
    if path.suffix.lower() not in TEXT:
        return path.suffix.lower() in (*WORKBOOKS, ".xls", ".ods")
    with path.open("rb") as file:
        content = file.read(_HEAD_BYTES)
    text = content.decode(unicode_encoding(content) or "cp1252", errors="replace")
    keys = {column_key(cell) for cell in re.split(r"[\t;,|\r\n]", text)}
    lists_files = len(re.findall(rf"\w({'|'.join(map(re.escape, SUFFIXES))})\b", text.lower()))
    is_named = bool(keys & {"subject", *COLUMNS["path"]})
    return "path" in keys or (is_named and lists_files > 0) or lists_files > 2


def find_entries(source: str | Path, *, reading: Reading | None = None) -> tuple[Entry, ...]:
    """The recordings in a file, folder or manifest, with subjects and without labels.

    ``reading`` applies wherever a manifest's columns leave an option open.
    """
    path, reading = Path(source).expanduser(), reading or Reading()
    if not path.exists():
        raise InputError(f"There is no file or folder {path}; check input=.")
    if is_manifest(path):
        return read_manifest(path, labelled=False).with_reading(reading).entries
    files = recordings_in(path, reading) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{path} holds no recording; the known endings: {', '.join(SUFFIXES)}.")
    files.sort(key=lambda file: natural_key(str(file)))
    # ann/rest.edf and bob/rest.edf are not one person.
    stems = Counter(file.stem for file in files)
    names = (
        file.stem if stems[file.stem] == 1 else file.relative_to(path).with_suffix("").as_posix()
        for file in files
    )
    return tuple(
        Entry(file, subject_of(file) or name, reading=reading)
        for file, name in zip(files, names, strict=True)
    )
