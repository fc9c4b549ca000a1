"""What is measured of each session, for the test-retest ICC."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from eegtorch.data import natural_key
from eegtorch.workflows._analysis.comparison.design import Cell
from eegtorch.workflows._analysis.comparison.lengths import Share, whole_share
from eegtorch.workflows._analysis.comparison.pieces import Kept, Piece, Purpose
from eegtorch.workflows._analysis.trials import Trials


def cells_with_sessions(used: Sequence[Kept]) -> set[Cell]:
    """The cells that have several."""
    names = defaultdict(set)
    for stored in used:
        if stored.stock.session:
            names[stored.stock.cell].add(stored.stock.session)
    return {cell for cell, sessions in names.items() if len(sessions) > 1}


def pieces_of_recordings(
    used: Sequence[Kept], shares: Sequence[Share], retested: set[Cell]
) -> list[Piece]:
    """The ICC takes whole sessions, so a recording that the tests cut is measured once more."""
    pieces = []
    for stored, share in zip(used, shares, strict=True):
        purpose = Purpose.TESTS
        if stored.stock.session and stored.stock.cell in retested:
            whole = whole_share(stored.stock, share.length)
            if len(share.rows) == len(whole.rows):
                purpose |= Purpose.RETEST
            else:
                pieces.append(Piece([(stored, whole)], 0, Purpose.RETEST))
        if len(share.rows):
            pieces.append(Piece([(stored, share)], 0, purpose))
    return pieces


def sessions_of_trials(
    used: Sequence[Kept], shares: Sequence[Share], retested: set[Cell]
) -> list[Piece]:
    """Each whole session, in sets of one size."""
    sessions = defaultdict[tuple[Cell, str], list[tuple[Kept, Share]]](list)
    for stored, share in zip(used, shares, strict=True):
        stock = stored.stock
        if stock.session and stock.cell in retested:
            sessions[stock.cell, stock.session].append((stored, whole_share(stock, share.length)))
    counts = [sum(len(share.rows) for _, share in session) for session in sessions.values()]
    usable = Trials()._usable(counts) if counts else []
    size = min(compress(counts, usable), default=0)
    return [Piece(session, size, Purpose.RETEST) for session in compress(sessions.values(), usable)]


def first_sessions(means: Mapping[tuple[Cell, str], np.ndarray]) -> dict[Cell, np.ndarray]:
    """Of the cells that have several, as many as they all have."""
    by_cell = defaultdict(list)
    for cell, session in sorted(means, key=lambda key: natural_key(key[1])):
        by_cell[cell].append(means[cell, session])
    repeated = {cell: sessions for cell, sessions in by_cell.items() if len(sessions) > 1}
    count = min(map(len, repeated.values()), default=0)
    return {cell: np.stack(sessions[:count], 1) for cell, sessions in repeated.items()}
