"""PhysioNet's EEG Motor Movement/Imagery Dataset."""

import re
from collections.abc import Sequence
from pathlib import Path

from eegtorch._channels import TEN_TWENTY
from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._wording import LOG
from eegtorch.data._corpus import MIRRORED_HANDS, Corpus, Entry

_FILE = re.compile(r"S(\d{3})R(\d\d)\.edf", re.IGNORECASE)
_SUBJECT_COUNT = 109
# The same cues mean left and right fist in these runs, but fists and feet two runs later.
_HAND_RUNS = {"executed": (3, 7, 11), "imagined": (4, 8, 12)}
_CUES = {
    "rest_left_right": {"T0": "rest", "T1": "left", "T2": "right"},
    "left_right": {"T1": "left", "T2": "right"},
    "fists_feet": {"T1": "fists", "T2": "feet"},
}
# The amplifier samples these in turn, evenly over each sample's time.
_SAMPLING_ORDER = (
    "FC5 FC3 FC1 FCz FC2 FC4 FC6 C5 C3 C1 Cz C2 C4 C6 CP5 CP3 CP1 CPz CP2 CP4 CP6 Fp1 Fpz Fp2 AF7 "
    "AF3 AFz AF4 AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FT8 T7 T8 T9 T10 TP7 TP8 P7 P5 P3 P1 Pz P2 P4 "
    "P6 P8 PO7 PO3 POz PO4 PO8 O1 Oz O2 Iz"
)
_SKEW = {name: k / (64 * 160) for k, name in enumerate(_SAMPLING_ORDER.split())}


def _find(root: Path) -> dict[tuple[int, int], Path]:
    matches = ((_FILE.fullmatch(path.name), path) for path in sorted(root.glob("**/S*")))
    return {(int(match[1]), int(match[2])): path for match, path in matches if match}


def _download(root: Path, missing: Sequence[tuple[int, int]]) -> None:
    from mne.datasets import eegbci

    for subject, run in missing:
        LOG.info("Downloading S%03dR%02d.edf", subject, run)
        try:
            root.mkdir(parents=True, exist_ok=True)
            eegbci.load_data(subject, [run], path=root, update_path=False, verbose="error")
        except (OSError, ValueError) as error:
            raise InputError(
                f"S{subject:03}R{run:02}.edf did not download to {root} ({error}); "
                "check the connection and run the same command again."
            ) from error


def eegmmidb(
    root: str | Path,
    *,
    task: str = "imagined",
    classes: str = "rest_left_right",
    subjects: Sequence[int] | None = None,
    download: bool = False,
) -> Corpus:
    """List the motor runs of PhysioNet's EEG Motor Movement/Imagery Dataset as a corpus.

    Only the 19 channels of the 10-20 system are used, unless the preprocessing names others. The
    amplifier's skew is removed, unless the preprocessing says ``skew=False``.

    Parameters
    ----------
    root : str or Path
        A folder with files such as ``S001R04.edf``, at any depth.
    task : {"imagined", "executed"}
        Runs 4, 8 and 12, or runs 3, 7 and 11.
    classes : {"rest_left_right", "left_right", "fists_feet"}
        Which cues label the windows. ``"fists_feet"`` takes the runs two later.
    subjects : sequence of int, optional
        Numbers from 1 to 109; by default all that are there.
    download : bool
        Fetch the missing files through MNE; without ``subjects``, those of all 109.

    Returns
    -------
    Corpus
        An entry for each run, with its cues mapped to the classes.

    Notes
    -----
    The cue is a target at the side of a screen, so a model can score well from eye movements
    alone. For a claim about motor rhythms, keep to 8-30 Hz and start 0.5 s after the cue.

    References
    ----------
    Schalk et al. 2004; Goldberger et al. 2000

    Examples
    --------
    >>> from eegtorch.data import eegmmidb
    >>> corpus = eegmmidb("eegmmidb", subjects=[1, 2], download=True)  # doctest: +SKIP
    >>> len(corpus.entries), corpus.classes  # doctest: +SKIP
    (6, ('rest', 'left', 'right'))
    """
    check_choice("data.task", task, _HAND_RUNS)
    check_choice("data.classes", classes, _CUES)
    root = Path(root).expanduser()
    runs = [run + 2 * (classes == "fists_feet") for run in _HAND_RUNS[task]]
    numbers = range(1, _SUBJECT_COUNT + 1)
    subjects = [subjects] if isinstance(subjects, int) else subjects
    if subjects is not None and not all(subject in numbers for subject in subjects):
        raise InputError(f"data.subjects must list numbers from 1 to {_SUBJECT_COUNT}.")
    if not root.is_dir() and not download:
        raise InputError(f"There is no folder {root}; correct data.root or add data.download=true.")
    wanted = [(subject, run) for subject in sorted(set(subjects or numbers)) for run in runs]
    paths = _find(root)
    if download:
        _download(root, [key for key in wanted if key not in paths])
        paths = _find(root)
    present = [key for key in wanted if key in paths]
    absent = sorted(set(subjects or ()) - {subject for subject, _ in present})
    if absent or not present:
        whose = f" of subject {', '.join(map(str, absent))}" if absent else ""
        raise InputError(
            f"{root} holds none of the runs {runs}{whose} (files such as S001R{runs[0]:02}.edf); "
            "correct data.root or add data.download=true."
        )
    cues = _CUES[classes]
    return Corpus(
        tuple(Entry(paths[key], f"S{key[0]:03}", cue_labels=cues) for key in present),
        f"eegmmidb, {task} movement",
        tuple(cues.values()),
        mirror_classes={name: MIRRORED_HANDS.get(name, name) for name in cues.values()},
        credit="EEG Motor Movement/Imagery Dataset 1.0.0, PhysioNet (Schalk et al. 2004; "
        "Goldberger et al. 2000), ODC-By 1.0.",
        channels=TEN_TWENTY,
        skew=dict(_SKEW),
    )
