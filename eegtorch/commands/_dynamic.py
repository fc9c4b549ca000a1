"""The dynamic mode of ``eegtorch connectivity``."""

from eegtorch._errors import InputError
from eegtorch.commands._shared import Config


def _refuse_static_settings(config: Config) -> None:
    windows = config.group("windows")
    given = {
        "windows.duration (use dynamic.window)": windows["duration"],
        "windows.step (use dynamic.hop)": windows["step"],
        "windows.cues (use dynamic.events)": windows["cues"],
        "windows.offset (use dynamic.tmin)": windows["offset"],
        "surrogates": config["surrogates"],
        "contrast": config["contrast"],
    }
    if names := [name for name, value in given.items() if value]:
        raise InputError(f"The dynamic mode does not take {', '.join(names)}; leave it out.")


def run(config: Config) -> int:
    from eegtorch.data import Preprocessing
    from eegtorch.workflows import dynamic_connectivity

    _refuse_static_settings(config)
    measure = config["measure"] or "im_cpcc"
    measure, *more = measure if isinstance(measure, list) else [measure]
    if more:
        raise InputError("The dynamic mode takes one measure; run it once for each.")
    report = config.build(
        "dynamic",
        dynamic_connectivity,
        source=config.corpus(),
        out=config["out"],
        measure=measure,
        bands=config["bands"],
        preprocessing=config.build("preprocess", Preprocessing),
        overwrite=config["overwrite"],
    )
    print("Report:", report)
    return 0
