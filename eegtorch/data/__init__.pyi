from . import simulators as simulators
from ._corpus import (
    Corpus as Corpus,
    Entry as Entry,
    natural_key as natural_key,
    renamed_classes as renamed_classes,
)
from ._cues import (
    cues_by_event as cues_by_event,
    missing_cues as missing_cues,
    named_for_cues as named_for_cues,
)
from ._datasets.bids import bids as bids
from ._datasets.covariates import (
    cell_in as cell_in,
    cells_of as cells_of,
    covariate_values as covariate_values,
    score_values as score_values,
    text_of as text_of,
)
from ._datasets.eegmat import eegmat as eegmat
from ._datasets.eegmmidb import eegmmidb as eegmmidb
from ._datasets.inputs import as_corpus as as_corpus
from ._datasets.manifest import (
    COLUMNS as COLUMNS,
    manifest_in as manifest_in,
    read_manifest as read_manifest,
)
from ._datasets.parkinson import ds003490 as ds003490, ds004584 as ds004584
from ._datasets.registry import (
    SOURCES as SOURCES,
    open_corpus as open_corpus,
    register_dataset as register_dataset,
)
from ._datasets.target import look_like_a_scale as look_like_a_scale
from ._datasets.trials import (
    TRIAL_CUE as TRIAL_CUE,
    are_trials as are_trials,
    holds_fractions as holds_fractions,
)
from ._epochs import (
    EPOCH_NUMBER as EPOCH_NUMBER,
    epoch_bounds as epoch_bounds,
    epoch_zeros as epoch_zeros,
    epochs_at as epochs_at,
    holds_trials as holds_trials,
    is_epoched as is_epoched,
)
from ._io.channel_kinds import EEG as EEG
from ._io.description import Description as Description, describe as describe
from ._io.formats import SUFFIXES as SUFFIXES
from ._io.from_mne import as_annotations as as_annotations
from ._io.options import Reading as Reading, as_mapping as as_mapping, volts_per as volts_per
from ._io.read import as_recording as as_recording, files_of as files_of, read as read
from ._io.signals import (
    PLAUSIBLE_VOLTS as PLAUSIBLE_VOLTS,
    choose_channels as choose_channels,
    typical_amplitude as typical_amplitude,
)
from ._io.triggers import code_name as code_name
from ._limits import MAX_SECONDS as MAX_SECONDS, MAX_SFREQ as MAX_SFREQ
from ._preprocessing.causal import CausalPreprocessor as CausalPreprocessor
from ._preprocessing.cleaning import (
    BAD_AMPLITUDE as BAD_AMPLITUDE,
    BAD_MUSCLE as BAD_MUSCLE,
    BAD_SEGMENTS as BAD_SEGMENTS,
    Cleaned as Cleaned,
    Cleaning as Cleaning,
    clean_recording as clean_recording,
)
from ._preprocessing.flaws import (
    FLAT as FLAT,
    Flaw as Flaw,
    find_flaws as find_flaws,
    good_stretches as good_stretches,
    keep_flat as keep_flat,
    runs as runs,
    shortest_flat as shortest_flat,
)
from ._preprocessing.module import PreprocessingModule as PreprocessingModule
from ._preprocessing.offline import (
    finish_windows as finish_windows,
    preprocess as preprocess,
    preprocessed as preprocessed,
)
from ._preprocessing.peripheral import peripheral_signals as peripheral_signals
from ._preprocessing.projection import (
    Projection as Projection,
    at_electrodes as at_electrodes,
    fixed_projection as fixed_projection,
)
from ._preprocessing.quality import Quality as Quality
from ._preprocessing.rejection import threshold_advice as threshold_advice
from ._preprocessing.settings import Preprocessing as Preprocessing
from ._preprocessing.spatial import ChannelMap as ChannelMap
from ._recording import (
    EPOCH_EDGE as EPOCH_EDGE,
    Event as Event,
    Recording as Recording,
    content_of as content_of,
)
from ._simulation.corpora import (
    TASKS as TASKS,
    simulated as simulated,
    simulated_with_truth as simulated_with_truth,
)
from ._windowing.artefact_signs import Signs as Signs, frontal_channels as frontal_channels
from ._windowing.cache import WindowCache as WindowCache
from ._windowing.copies import Copies as Copies
from ._windowing.datamodule import (
    FeatureDataModule as FeatureDataModule,
    WindowDataModule as WindowDataModule,
)
from ._windowing.excerpts import (
    PART_VALUES as PART_VALUES,
    Excerpts as Excerpts,
    read_in_parts as read_in_parts,
)
from ._windowing.harmonise import with_known_skew as with_known_skew
from ._windowing.loader import ScriptlessLoader as ScriptlessLoader
from ._windowing.shared_filters import (
    sharing_beamformers as sharing_beamformers,
    sharing_filters as sharing_filters,
    warn_of_caps as warn_of_caps,
)
from ._windowing.splits import (
    PROTOCOLS as PROTOCOLS,
    Fold as Fold,
    are_sessions as are_sessions,
    make_folds as make_folds,
    session_of as session_of,
    shuffled_labels as shuffled_labels,
    validation_rows as validation_rows,
)
from ._windowing.window_file import (
    StoredWindows as StoredWindows,
    WindowFile as WindowFile,
    write_windows as write_windows,
)
from ._windowing.window_set import (
    WindowSet as WindowSet,
    load_windows as load_windows,
    load_with_signs as load_with_signs,
)
from ._windowing.windows import (
    PAST_THE_END as PAST_THE_END,
    Pipeline as Pipeline,
    Uncut as Uncut,
    Windowing as Windowing,
    Windows as Windows,
    clean_spans as clean_spans,
    prepare as prepare,
    quality_of as quality_of,
    sample_range as sample_range,
    viewed_spans as viewed_spans,
    why_epochs_do_not_fit as why_epochs_do_not_fit,
)
