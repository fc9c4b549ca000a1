"""Like with like: segments of one length, and as many of them on each side.

Most measures are higher in a shorter segment. And a mean over more segments is less skewed, which
moves its median and so a rank test.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from eegtorch.data import natural_key
from eegtorch.workflows._analysis.comparison.design import Cell, Design
from eegtorch.workflows._analysis.segments import Segments
from eegtorch.workflows._shared.notes import Notes

_FAR_SHORTER, _WORTH_KEEPING, _ALIKE = 0.2, 0.8, 1.1


class Stock(NamedTuple):
    """What one recording has for a cell: ``segments`` of ``length`` samples each."""

    cell: Cell
    name: str
    segments: int
    length: int
    is_cued: bool
    session: str = ""


class Share(NamedTuple):
    """Those ``rows`` of a stock that are measured, once it is cut to this ``length``."""

    length: int
    rows: np.ndarray

    def of(self, segments: Segments) -> Segments:
        if self.length < segments.data.shape[-1]:
            segments = segments.in_pieces(self.length)
        return segments if len(self.rows) == len(segments.data) else segments.chosen(self.rows)


class _Place(NamedTuple):
    """A segment's session, by its name or its order, and how many come before it there."""

    session: str | int
    number: int


def _pieces(stock: Stock, length: int) -> int:
    return stock.segments * (stock.length // length)


def whole_share(stock: Stock, length: int) -> Share:
    return Share(length, np.arange(_pieces(stock, length)))


def long_enough(stocks: Sequence[Stock], notes: Notes) -> list[bool]:
    """One scrap of a recording would set the length for everyone."""
    lengths = defaultdict(list)
    for stock in stocks:
        lengths[stock.cell[:2]].append(stock.length)
    usual: dict[str, float] = {}
    for (_, condition), cell_lengths in lengths.items():
        usual[condition] = min(usual.get(condition, np.inf), float(np.median(cell_lengths)))
    is_long_enough = [
        stock.length >= _FAR_SHORTER * usual[stock.cell.condition] for stock in stocks
    ]
    notes.name(
        "Left out, for having under a fifth of the usual length",
        (stock.name for stock, keep in zip(stocks, is_long_enough, strict=True) if not keep),
    )
    return is_long_enough


def _common_length(stocks: Sequence[Stock]) -> int:
    """The longest that every cell has, unless a shorter one saves much of the signal."""
    longest: dict[Cell, int] = {}
    for stock in stocks:
        longest[stock.cell] = max(longest.get(stock.cell, 0), stock.length)
    lengths = {stock.length for stock in stocks if stock.length <= min(longest.values())}
    lengths = {length for length in lengths if length >= _WORTH_KEEPING * max(lengths)}
    return max(lengths, key=lambda length: length * sum(_pieces(s, length) for s in stocks))


def _by_side(counts: Mapping[Cell, int], design: Design) -> list[list[Cell]]:
    if not design.by_score:
        return [[cell for cell in counts if cell.side == side] for side in design.sides]
    ranked = sorted(counts, key=lambda cell: design.subject_values[cell][0])
    return [ranked[: len(ranked) // 2], ranked[len(ranked) // 2 :]]


def _partners(counts: Mapping[Cell, int], design: Design) -> dict[Cell, list[Cell]]:
    """The cells that each is matched with, itself included: its subject's, or those of its rank."""
    sides = _by_side(counts, design)
    variances = [np.mean([1 / counts[cell] for cell in cells]) for cells in sides]
    if max(variances) <= _ALIKE * min(variances):
        return {cell: [cell] for cell in counts}
    if design.paired:
        return {cell: [cell._replace(side=side) for side in design.sides] for cell in counts}
    ranked = [sorted(cells, key=counts.__getitem__) for cells in sides]
    return {
        cell: [other[int((k + 0.5) / len(cells) * len(other))] for other in ranked]
        for cells in ranked
        for k, cell in enumerate(cells)
    }


def _places(stocks: Sequence[Stock], length: int, by_name: bool) -> list[_Place]:
    """Where no column names the sessions, each recording without cues counts as one."""
    names = sorted({stock.session for stock in stocks}, key=natural_key)
    places, passed = [], Counter[str | int]()
    for k, stock in enumerate(stocks):
        session: str | int = k
        if stock.session or stock.is_cued:
            session = stock.session if by_name else names.index(stock.session)
        for _ in range(_pieces(stock, length)):
            places.append(_Place(session, passed[session]))
            passed[session] += 1
    return places


def _spread(rows: np.ndarray, places: Sequence[_Place]) -> np.ndarray:
    """As many from each session, but from all over it, as the rarer cue is."""
    spread = []
    for session, count in Counter(places[row].session for row in rows).items():
        available = np.flatnonzero([place.session == session for place in places])
        spread.extend(available[((np.arange(count) + 0.5) * len(available) / count).astype(int)])
    return np.array(spread, int)


def _rows_like_partners(
    stocks: Sequence[Stock], partners: Sequence[Sequence[Stock]], length: int, paired: bool
) -> np.ndarray:
    """Which segments of a cell to keep: as many as its partners have, from the same sessions.

    Just taking the first would set one session against two, and find how the sessions differ.
    """
    names = [{stock.session for stock in partner} for partner in partners]
    by_name = paired and any(set.intersection(*names))
    of_partners = [set(_places(partner, length, by_name)) for partner in partners]
    places, shared = _places(stocks, length, by_name), set.intersection(*of_partners)
    shared_first = np.argsort([place not in shared for place in places], kind="stable")
    rows = shared_first[: min(map(len, of_partners))]
    if any(stock.is_cued for stock in stocks):
        rows = _spread(rows, places)
    return np.sort(rows)


def _shares(stocks: Sequence[Stock], design: Design) -> list[Share]:
    length, counts = _common_length(stocks), Counter[Cell]()
    of_cell = defaultdict[Cell, list[Stock]](list)
    for stock in stocks:
        counts[stock.cell] += _pieces(stock, length)
        of_cell[stock.cell].append(stock)
    wanted = {cell: np.arange(count) for cell, count in counts.items()}
    for cell, cells in _partners(counts, design).items():
        if any(counts[other] < counts[cell] for other in cells):
            partners = [of_cell[other] for other in cells]
            wanted[cell] = _rows_like_partners(of_cell[cell], partners, length, design.paired)
    passed, shares = Counter[Cell](), []
    for stock in stocks:
        rows = wanted[stock.cell] - passed[stock.cell]
        passed[stock.cell] += _pieces(stock, length)
        shares.append(Share(length, rows[(rows >= 0) & (rows < _pieces(stock, length))]))
    return shares


def _said(stocks: Sequence[Stock], shares: Sequence[Share], sfreq: float, applied: bool) -> str:
    """What differed and what was done about it; nothing if all was alike."""
    lengths, length = [stock.length / sfreq for stock in stocks], shares[0].length
    used = sum(len(share.rows) for share in shares)
    differences, done = [], []
    if min(lengths) < max(lengths):
        differences.append(
            f"The recordings differ in length, from {min(lengths):.4g} to {max(lengths):.4g} s"
        )
        done.append(f"all are cut into segments of {length / sfreq:.4g} s")
    if used < sum(_pieces(stock, length) for stock in stocks):
        differences.append("The groups or conditions differ in the length of their signal")
        done.append("each keeps as many segments as the others")
    if not differences:
        return ""
    condition = stocks[0].cell.condition
    where = f" in {condition}" if condition else ""
    if not applied:
        return f"{differences[0]}{where}. With equal_lengths=false, that alone can give a small p."
    share = used * length / sum(stock.segments * stock.length for stock in stocks)
    return (
        f"{differences[0]}{where}, which would bias the measures. So {' and '.join(done)}; that "
        f"uses {share:.0%} of the signal."
    )


def equal_shares(
    stocks: Sequence[Stock], design: Design, sfreq: float, wanted: bool, notes: Notes
) -> list[Share]:
    """A share of each stock, or all of it if equal ones are not ``wanted``."""
    shares = [whole_share(stock, stock.length) for stock in stocks]
    for condition in design.conditions:
        rows = [k for k, stock in enumerate(stocks) if stock.cell.condition == condition]
        condition_stocks = [stocks[k] for k in rows]
        equal = _shares(condition_stocks, design)
        if text := _said(condition_stocks, equal, sfreq, wanted):
            notes.add(text)
        for k, share in zip(rows, equal, strict=True) if wanted else ():
            shares[k] = share
    return shares
