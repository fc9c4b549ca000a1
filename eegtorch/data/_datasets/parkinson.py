"""Two OpenNeuro data sets of Parkinson's disease against controls, once they are downloaded."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._wording import LOG
from eegtorch.data._corpus import Corpus, Entry
from eegtorch.data._datasets.bids import bids
from eegtorch.data._io.bids.events import sidecar_events

_GROUPS = {"pd": "PD", "ctl": "control", "control": "control"}
_CLASSES = ("control", "PD")
_COVARIATES = ("age", "sex")
# While a subject rests, a marker comes every second.
_MARKER_SECONDS, _LONGEST_PAUSE = 1.0, 3.0


def _entries(root: str | Path, name: str, columns: tuple[str, ...]) -> Iterator[Entry]:
    root = Path(root).expanduser()
    if not (root / "participants.tsv").is_file():
        raise InputError(
            f"There is no {root / 'participants.tsv'}. Download {name} from OpenNeuro, with its "
            ".set and .fdt files, and give its folder as data.root."
        )
    for entry in bids(root).entries:
        group = _GROUPS.get(str(entry.label).lower())
        if group is None or not set(columns) <= set(entry.columns):
            raise InputError(
                f"{root / 'participants.tsv'} is not that of {name}, which has the columns "
                f"{', '.join(columns)} and only PD and controls; check data= and data.root."
            )
        yield replace(entry, label=group)


def ds004584(root: str | Path) -> Corpus:
    """List OpenNeuro's ds004584, Parkinson's disease against controls, as a corpus.

    It has 100 patients and 49 controls from Iowa, at rest with open eyes.

    Parameters
    ----------
    root : str or Path
        The folder that you have downloaded it to, with its participants.tsv, .set and .fdt files.

    Returns
    -------
    Corpus
        With the classes ``("control", "PD")``, and age and sex as covariates.

    Notes
    -----
    No medication state is listed, so effects of the disease cannot be told from those of its
    treatment.

    References
    ----------
    Singh, Cole, Espinoza, Cavanagh and Narayanan, Rest eyes open, OpenNeuro ds004584

    Examples
    --------
    >>> from eegtorch.data import ds004584
    >>> len(ds004584("ds004584").subjects)  # doctest: +SKIP
    149
    """
    entries = (
        replace(entry, condition=None, columns={**entry.columns, "sex": entry.columns["gender"]})
        for entry in _entries(root, "ds004584", ("age", "gender"))
    )
    credit = "Rest eyes open, OpenNeuro ds004584 (Singh, Cole, Espinoza, Cavanagh, Narayanan), CC0."
    return Corpus(tuple(entries), "ds004584", _CLASSES, credit=credit, covariates=_COVARIATES)


def _resting(entry: Entry, eyes: str) -> Iterator[Entry]:
    """Each run of the markers for this state of the eyes."""
    events = sidecar_events(Path(entry.name))
    onsets = sorted(
        event.onset for event in events if event.name.lower().startswith(f"eyes {eyes}")
    )
    if not onsets:
        LOG.warning("The events.tsv of %s marks no rest with eyes %s.", entry.name, eyes)
    runs: list[list[float]] = []
    for onset in onsets:
        if not runs or onset - runs[-1][-1] > _LONGEST_PAUSE:
            runs.append([])
        runs[-1].append(onset)
    for run in runs:
        yield replace(entry, start=run[0], stop=run[-1] + _MARKER_SECONDS, condition=f"eyes {eyes}")


def ds003490(
    root: str | Path, *, label: str = "group", medication: str = "off", eyes: str = "both"
) -> Corpus:
    """List the rest in OpenNeuro's ds003490, Parkinson's disease against controls, as a corpus.

    It has 25 patients from New Mexico, each on and off medication, and 25 controls. The oddball
    task in the same files is left out.

    Parameters
    ----------
    root : str or Path
        The folder that you have downloaded it to, with its participants.tsv, events.tsv, .set and
        .fdt files.
    label : {"group", "medication"}
        Controls against patients, or the patients' two states.
    medication : {"off", "on", "both"}
        The patients' session, for ``label="group"``.
    eyes : {"closed", "open", "both"}
        The rest to use. Each is a condition: ``"eyes closed"`` or ``"eyes open"``.

    Returns
    -------
    Corpus
        An entry for each marked stretch of rest, with the classes ``("control", "PD")`` or
        ``("off", "on")``, and age and sex as covariates.

    Notes
    -----
    With ``medication="both"`` a patient has two sessions and a control one, so the groups differ
    in their amount of signal too.

    References
    ----------
    Cavanagh, 3-Stim Auditory Oddball and Rest in Parkinson's, OpenNeuro ds003490

    Examples
    --------
    >>> from eegtorch.data import ds003490
    >>> ds003490("ds003490", label="medication", eyes="closed").classes  # doctest: +SKIP
    ('off', 'on')
    """
    if isinstance(medication, bool):  # as YAML reads on and off
        medication = "on" if medication else "off"
    check_choice("data.label", label, ["group", "medication"])
    check_choice("data.medication", medication, ["off", "on", "both"])
    check_choice("data.eyes", eyes, ["closed", "open", "both"])
    entries: list[Entry] = []
    for entry in _entries(root, "ds003490", ("age", "sex", "sess1med", "sess2med")):
        session = entry.columns["session"].lstrip("0")
        state = entry.columns.get(f"sess{session}med", "").lower()
        if entry.label == "PD" and state not in ("on", "off"):
            LOG.warning("%s has no medication state in participants.tsv; left out.", entry.name)
            continue
        if label == "medication":
            wanted, entry_label = entry.label == "PD", state
        else:
            wanted, entry_label = entry.label != "PD" or medication in (state, "both"), entry.label
        chosen = replace(entry, label=entry_label, columns={**entry.columns, "medication": state})
        for kind in ("closed", "open"):
            entries += _resting(chosen, kind) if wanted and eyes in (kind, "both") else ()
    if not entries:
        raise InputError(f"No recording in {root} has a marked rest; download the events.tsv too.")
    return Corpus(
        tuple(entries),
        f"ds003490, medication {'off against on' if label == 'medication' else medication}",
        ("off", "on") if label == "medication" else _CLASSES,
        credit="3-Stim Auditory Oddball and Rest in Parkinson's, OpenNeuro ds003490 "
        "(Cavanagh), CC0.",
        covariates=_COVARIATES,
    )
