"""Test what differs between conditions or groups, and write tables and a report.

usage: eegtorch compare [study=NAME] [data=NAME] [data.root=DIR] out=DIR [key=value ...]

  study=          mental_arithmetic, pd_et: a published protocol
  data=           simulated (default), manifest, eegmat, eegmmidb
  measure=        wpli (default), any other pairwise measure, gfs, power, relative_power,
                  power_ratio, peak_frequency, aperiodic_slope, or a list of them
  bands=          default, cpcc, tremor, arithmetic, or a list such as [alpha,[18,22]]
  trials=         multitaper, fourier or morlet: measure across each subject's trials
  graphs=true     also test graph measures of each subject's matrices
  contrast=[A,B]  the labels or conditions to compare; by default all
  covariates=     columns of the manifest to adjust for, such as [age,sex]
  score=          a column of numbers to correlate with, instead of groups
  debias=false    tests coupling as measured, with the bias of each subject's spectrum in it
  reliability=false  skips the split-half reliability and the test-retest ICC
  test=           sign, signed_rank, rank_sum; by default it follows the design
  correction=     fdr (default), max (maximum statistic), network (NBS), none
  device=cuda     measures on a GPU
  workers=N       parallel processes on a CPU, or readers for each GPU; 0 for none
  trainer.devices=N  devices on this machine; trainer.num_nodes=N for several machines
  overwrite=true  replaces an earlier result

examples:
  eegtorch compare data=manifest data.root=cohort.csv measure=[wpli,power] out=groups
  eegtorch compare study=mental_arithmetic data=eegmat data.root=eegmat out=arithmetic
  eegtorch compare study=pd_et data=manifest data.root=cohort.csv out=tremor

'eegtorch compare --cfg job' prints every setting.
"""

from dataclasses import fields

from eegtorch.commands._shared import Config, analysed


def run(config: Config) -> int:
    from eegtorch.workflows import Study, compare

    study = {field.name: config[field.name] for field in fields(Study) if field.name != "trials"}
    study["trials"] = config.get("trials")
    result = config.call(compare, config.data(), **study)
    if result is None:  # in a further process
        return 0
    print(result.summary)
    return analysed(config["out"])
