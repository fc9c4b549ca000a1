"""Write simulated EEG as EDF files, with a manifest and the ground truth.

usage: eegtorch simulate out=DIR [simulator=NAME] [key=value ...]

simulators:
  cohort, pd_et    a cohort of two overlapping groups (the default)
  stress           rest against mental arithmetic
  motor_imagery    cued rest, left and right trials
  kuramoto         coupled groups of oscillators, and one that imitates volume conduction
  switching_sines  two sines whose phase difference jumps
  band_noise       band-limited noise with a shared, lagged part
  autoregressive   a network with known directions

examples:
  eegtorch simulate out=cohort simulator.subjects=20
  eegtorch train experiment=cohort data=manifest data.root=cohort out=run
  eegtorch simulate simulator=kuramoto simulator.seconds=60 seed=1 out=groups
"""

from eegtorch.commands._shared import Config


def run(config: Config) -> int:
    from eegtorch.workflows import simulate

    options = {"seed": config["seed"], **config.group("simulator")}
    print("Manifest:", config.call(simulate, config["out"], options.pop("name", None), **options))
    return 0
