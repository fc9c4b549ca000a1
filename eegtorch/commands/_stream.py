"""Apply a model, or a connectivity measure, to a live LSL stream or a replayed file.

usage: eegtorch stream [model=DIR] source=lsl|lsl:NAME|FILE [key=value ...]

Results go to the terminal, or as JSON lines to a pipe, and to the LSL outlet 'eegtorch', which
other computers on the network can read. Ctrl-C ends the stream.

settings:
  step=SECONDS          a window every so many seconds; by default they are cut as in training
  markers=NAME          cut windows at the model's cues in this LSL marker stream
  calibrate=false       do not align the model to the recent windows
  calibrate_on=PATH     align it once, on these recordings
  class_shares={rest:1} how common each class is among the windows used for alignment
  measure= bands= pairs=   what to stream without a model
  out=DIR               also write DIR/stream.jsonl
  outlet=NAME           the outlet's name; null for none
  device=cuda           score on a GPU
  speed=0               replay a file as fast as possible

examples:
  eegtorch stream model=run/model source=lsl step=0.25
  eegtorch stream model=run/model source=S001R03.edf speed=10 out=live
  eegtorch stream source=lsl:Muse measure=plv bands=[alpha] pairs=[[AF7,AF8]]
"""

import os
import sys

from eegtorch.commands._shared import Config

_SOURCE_LOST = 1


def _forget_closed_pipe() -> None:
    """Python would otherwise complain of it at exit."""
    try:
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def run(config: Config) -> int:
    from eegtorch.workflows import stream

    summary = config.call(stream, str(config["source"]), model=config["saved_model"], show=True)
    _forget_closed_pipe()
    line = (
        f"{summary['windows']} windows in {summary['seconds']:.1f} s of signal; "
        f"dropouts: {summary['dropouts']}, reconnections: {summary['reconnections']}"
    )
    if latency := summary["latency_ms"]:
        line += f"; latency: median {latency['median']:.1f} ms, 99% {latency['p99']:.1f} ms"
    print(line, file=sys.stderr)
    return _SOURCE_LOST if summary["ended"] == "lost" else 0
