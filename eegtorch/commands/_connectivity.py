"""Measure connectivity in a file, a folder or a manifest, and write tables and a report.

usage: eegtorch connectivity input=FILE_OR_FOLDER_OR_MANIFEST out=DIR [key=value ...]

  measure=            wpli (default), plv, pli, cpcc, abs_cpcc, im_cpcc, coherence, granger
                      and others, or a list of them
  bands=              default, cpcc, tremor, arithmetic, or a list such as [alpha,[18,22]]
  windows.duration=S  windows of S seconds instead of whole recordings
  surrogates=N        p-values from N surrogates
  contrast=[A,B]      the two conditions, labels, cues or files of the before/after view
  dynamic=rici        connectivity sample by sample
  overwrite=true      replaces an earlier result

examples:
  eegtorch connectivity input=S001R01.edf measure=wpli bands=[alpha] out=alpha
  eegtorch connectivity input=recordings measure=[plv,wpli] windows.duration=4 out=windows

'eegtorch connectivity --cfg job' prints every setting.
"""

from pathlib import Path

from eegtorch._checks import check_keywords, check_switch
from eegtorch.commands import _dynamic
from eegtorch.commands._shared import Config


def run(config: Config) -> int:
    if config.get("dynamic"):
        return _dynamic.run(config)

    from eegtorch.data import Preprocessing
    from eegtorch.stats import PhaseRules
    from eegtorch.workflows import connectivity

    rules = config.group("phase")
    check_switch("phase.enabled", enabled := rules.pop("enabled", True))
    check_keywords("phase.", rules, PhaseRules)
    passed_on = ("bands", "surrogates", "alpha", "seed", "threshold", "contrast", "overwrite")
    connectivity(
        config.corpus(),
        config["out"],
        measure=config["measure"] or "wpli",
        preprocessing=config.build("preprocess", Preprocessing),
        windowing=config.windowing(),
        options={key: value for key, value in config.group("options").items() if value is not None},
        phase=PhaseRules(**rules) if enabled else False,
        **config.pick(*passed_on),
    )
    print(f"Report: {Path(config['out'], 'report.html')}")
    return 0
