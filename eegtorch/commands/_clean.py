"""Clean raw recordings, and write them as FIF files with a manifest and a report.

usage: eegtorch clean input=FILE_OR_FOLDER_OR_MANIFEST out=DIR [key=value ...]

By default it filters, removes line noise, interpolates bad channels, removes eye
components and marks bad segments. Every other command goes on from DIR/manifest.csv. The originals
are never changed.

  data=NAME data.root=DIR  a data set as in train, such as bids, instead of input=
  preprocess.fmin=0.5      the high-pass edge in Hz; preprocess.fmax is the low-pass edge
  preprocess.notch=auto    or 50, 60, or null for none
  preprocess.ica=eyes      or eog, iclabel, or null for none
  preprocess.reject=auto   or a peak-to-peak amplitude in volts, such as 150e-6
  preprocess.reference=    average, laplacian, or electrodes such as [M1,M2]; by default as recorded
  muscle=false             marks no muscle bursts
  segment=S                the length of the segments that are rejected; by default 1
  workers=N                parallel processes; 0 for none
  resume=true              keeps the files that are cleaned already, and does the rest
  overwrite=true           replaces an earlier result

examples:
  eegtorch clean input=cohort.csv out=clean
  eegtorch compare data=manifest data.root=clean out=groups

'eegtorch clean --cfg job' prints every setting.
"""

from eegtorch._errors import InputError
from eegtorch.commands._shared import SOME_SKIPPED, Config


def run(config: Config) -> int:
    import pandas as pd

    from eegtorch.workflows import clean

    source = config["input"]
    if (source is None) == (config.get("data") is None):
        raise InputError("Give either input= or data=; see eegtorch clean --help.")
    manifest = config.call(clean, source or config.data())
    path = manifest.with_name("quality.clean.csv")  # if another command's was there first
    path = path if path.exists() else manifest.with_name("quality.csv")
    quality = pd.read_csv(path)
    cleaned = quality[quality["excluded"].isna()]
    print(
        f"Cleaned {len(cleaned)} of {len(quality)} recordings; they lost "
        f"{cleaned['lost'].mean():.1%} of their signal.\nManifest: {manifest}\nReport: "
        f"{manifest.with_name('report.html')}"
    )
    if len(cleaned) == len(quality):
        return 0
    print(f"Some recordings were excluded; see {path}.")
    return SOME_SKIPPED
