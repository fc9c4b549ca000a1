"""Show how a file, a folder or a manifest is read: its channels, events, gaps and guesses.

usage: eegtorch inspect input=FILE_OR_FOLDER_OR_MANIFEST [read.KEY=VALUE ...]

  limit=N  look at the first N files only; 100 by default, null for all

Each guess names the read.* setting that overrules it, and every other command takes those too.
The exit code is 2 if a file cannot be read.

examples:
  eegtorch inspect input=S001R04.edf
  eegtorch inspect input=study.bdf read.trigger_mask=255

'eegtorch inspect --cfg job' prints every setting.
"""

from eegtorch.commands._shared import Config


def run(config: Config) -> int:
    from eegtorch.workflows import inspect

    inspection = config.call(inspect, config["input"])
    print(inspection)
    return 2 if inspection.errors else 0
