"""Sentences in Markdown, and the works that they cite."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

Record: TypeAlias = Mapping[str, Any]
Sections: TypeAlias = dict[str, list[str]]  # the sentences under each heading


def plain(text: object) -> str:
    """A user's text, which Markdown must show as it is."""
    return re.sub(r"([\\`*<>\[\]&~$|]|\b_|_\b)", r"\\\1", " ".join(str(text).split()))


def in_words(items: Iterable[object]) -> str:
    *first, last = [*map(str, items)] or [""]
    return f"{', '.join(first)} and {last}" if first else last


def names_in_words(names: Iterable[object]) -> str:
    return in_words(map(plain, names))


def bands_in_words(bands: Iterable[Sequence[Any]]) -> str:
    """Each is a name and two edges."""
    texts = []
    for name, low, high in bands:
        edges = f"{low:g}-{high:g} Hz"
        texts.append(edges if name == edges else f"{plain(name)} ({edges})")
    return in_words(dict.fromkeys(texts))


def works() -> dict[str, str]:
    """Each reference, under the name by which a text cites it."""
    lines = Path(__file__).with_name("references.txt").read_text(encoding="utf-8").splitlines()
    return dict(line.split(" | ") for line in lines)


def cited_in(text: str) -> list[str]:
    return [reference for name, reference in works().items() if name in text]
