"""Measure connectivity in a file, a folder or a manifest, and write tables and a report.

usage: eegtorch connectivity input=FILE_OR_FOLDER_OR_MANIFEST out=DIR [key=value ...]

  measure=            wpli (default), plv, pli, cpcc, abs_cpcc, im_cpcc, coherence,
                      spectral_granger and others, or a list of them
  bands=              default, cpcc, tremor, arithmetic, or a list such as [alpha,[18,22]]
  windows.duration=S  windows of S seconds instead of whole recordings
  trials=             multitaper, fourier or morlet: across the windows or epochs of each cue
  preprocess.source=  lcmv or eloreta: between regions of the cortex
  read.peripheral=    EMG or motion channels to measure the EEG against
  surrogates=N        p-values from N surrogates
  contrast=[A,B]      the two conditions, labels, cues or files of the before/after view
  options.decimate=   true is faster at high rates, and not exact
  dynamic=rici        connectivity sample by sample
  device=cuda         measures on a GPU
  workers=N           parallel processes on a CPU, or readers for each GPU; 0 for none
  trainer.devices=N   devices on this machine; trainer.num_nodes=N for several machines
  overwrite=true      replaces an earlier result

examples:
  eegtorch connectivity input=S001R01.edf measure=wpli bands=[alpha] out=alpha
  eegtorch connectivity input=recordings measure=[plv,wpli] windows.duration=4 out=windows

'eegtorch connectivity --cfg job' prints every setting.
"""

from eegtorch._checks import as_list, check_keywords
from eegtorch._errors import InputError
from eegtorch.commands._shared import Config, analysed

_ONE_DEVICE = (None, 1, "auto", "32-true")  # the values in conf/trainer/default.yaml


def _dynamic(config: Config) -> None:
    from eegtorch.workflows import dynamic_connectivity

    windows, trainer = config.group("windows"), config.get("trainer") or {}
    given = {
        "windows.duration (use dynamic.window)": windows.pop("duration", None),
        "windows.step (use dynamic.hop)": windows.pop("step", None),
        "windows.cues (use dynamic.events)": windows.pop("cues", None),
        "windows.offset (use dynamic.tmin)": windows.pop("offset", None),
        **{f"windows.{key}": True for key in windows},
        "surrogates": config["surrogates"],
        "contrast": config["contrast"],
        "trials": config.get("trials"),
        "rectify": config["rectify"],
        "workers": config.get("workers"),
        "trainer (use device)": any(value not in _ONE_DEVICE for value in trainer.values()),
    }
    if names := [name for name, value in given.items() if value]:
        raise InputError(f"The dynamic mode does not take {', '.join(names)}; leave it out.")
    measure, *more = as_list(config["measure"] or "im_cpcc")
    if more:
        raise InputError("The dynamic mode takes one measure; run it once for each.")
    check_keywords("dynamic.", settings := config.group("dynamic"), dynamic_connectivity)
    config.call(dynamic_connectivity, config["input"], **settings | {"measure": measure})


def _static(config: Config) -> object:
    from eegtorch.workflows import connectivity

    groups = {key: config.group(key) for key in ("options", "phase")}
    return config.call(connectivity, config["input"], measure=config["measure"] or "wpli", **groups)


def run(config: Config) -> int:
    if config.get("dynamic"):
        _dynamic(config)
    elif _static(config) is None:  # in a further process
        return 0
    return analysed(config["out"])
