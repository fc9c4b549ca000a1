"""Feed our own parsers mutated files. Each must give a result or an InputError, soon.

    python experiments/fuzz_parsers.py --cases 5000

The address space is capped on Linux, so that a file which makes a parser ask for more fails too.
"""

import argparse
import logging
import re
import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from eegtorch import InputError, data, models

TESTS = Path(__file__).parents[1] / "tests"
sys.path.append(str(TESTS))
import eeg_files as files  # noqa: E402

SECONDS, BYTES = 10.0, 2**30
NAMES = ["Fz", "C3", "C4", "Trigger"]
WORDS = (
    b'-1 0 1e308 1e-308 nan inf 99999999 2147483648 3000 1,5 "" null [] {} true " \0 \xff\xfe ../x'
).split()
Seed = tuple[Path, Callable[[], object]]


def mutated(content: bytes, rng: np.random.Generator) -> bytes:
    """Half of the changes fall on the start, where the headers are."""
    for _ in range(rng.integers(1, 4)):
        reach = min(len(content), 1600) if rng.random() < 0.5 else len(content)
        at, size = int(rng.integers(reach + 1)), int(rng.geometric(0.1))
        word, kind = WORDS[rng.integers(len(WORDS))], rng.integers(8)
        tokens = [match.span() for match in re.finditer(rb"[\w.+-]+", content[:reach])]
        if kind < 3 and tokens:
            start, stop = tokens[rng.integers(len(tokens))]
            # One kind keeps the length, as a field of fixed width needs.
            content = content[:start] + word + content[stop if kind else start + len(word) :]
        elif kind == 3:
            content = content[:at] + rng.bytes(size) + content[at + size :]
        elif kind == 4:
            content = content[:at] + bytes([rng.choice([0, 1, 127, 255])]) + content[at + 1 :]
        elif kind == 5:
            content = content[:at] + content[at + size :]
        elif kind == 6:
            content = (
                content[:at] + content[at : at + size] * int(rng.geometric(0.01)) + content[at:]
            )
        else:
            content = content[:at]
    return content


def cut(path: Path) -> Callable[[], object]:
    """What was read must also be usable."""
    pipeline = data.Pipeline(windowing=data.Windowing(duration=1, cues=("1", "go")))
    return lambda: data.prepare(data.Entry(path, "s"), pipeline)


def seeds(folder: Path) -> Iterator[Seed]:
    """Each file to mutate, and the call that reads it."""
    x, times = files.noise(4, 300), np.arange(300) / 100
    x[3] = np.arange(300) % 100 == 50
    edf = files.write_edf(folder / "a.edf", x, NAMES, events=[(1, 0.5, "go")])
    paused = folder / "paused.edf"
    paused.write_bytes(edf.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+2\x14", b"+5\x14"))
    table = np.column_stack([times, x.T])
    np.savetxt(folder / "a.csv", table, "%g", ",", header=",".join(["time", *NAMES]), comments="")
    np.savetxt(folder / "bare.txt", table, "%g")
    streams = (
        ("a", "EEG", 100, NAMES, "uV", times, x.T),
        ("m", "Markers", 0, ["m"], "", [1], ["go"]),
    )
    files.write_xdf(folder / "a.xdf", *streams, chunk=10)
    vhdr = files.write_brainvision(folder / "a.vhdr", x, NAMES, markers=["Stimulus,go,101,1,0"])
    for name in ("a.edf", "paused.edf", "a.csv", "bare.txt", "a.xdf", "a.vhdr"):
        yield folder / name, cut(folder / name)
    yield vhdr.with_suffix(".vmrk"), cut(vhdr)
    events, bids = folder / "sub-1_task-a_events.tsv", folder / "sub-1_task-a_eeg.edf"
    events.write_text("onset\tduration\ttrial_type\tvalue\n1\t0.5\tgo\t1\n2\t1\tbad\t2\n")
    yield events, cut(Path(shutil.copy(edf, bids)))
    manifest = folder / "list.csv"
    manifest.write_text(
        "path,subject,label,start,stop,sfreq,cues,rename\na.edf,1,x,0,2.5,100,,Fz=Cz\n"
        'a.vhdr,2,y,0.5,,,"go=x; 1=y",\n'
    )
    yield manifest, lambda: data.read_manifest(manifest)
    for saved in sorted((TESTS / "fixtures/format1").glob("*/model.json")):
        copy = Path(shutil.copytree(saved.parent, folder / saved.parent.name))
        yield (
            copy / "model.json",
            lambda copy=copy: data.Pipeline.from_dict(models.load(copy).pipeline),
        )


def failures(cases: int, seed: int) -> Iterator[str]:
    """``cases`` for each recording and table, and as many for all the saved models together."""
    with tempfile.TemporaryDirectory() as folder:
        every = list(seeds(Path(folder)))
        saved = sum(path.suffix == ".json" for path, _ in every)
        for number, (path, parse) in enumerate(every):
            sound = path.read_bytes()
            parse()
            for case in range(cases // saved if path.suffix == ".json" else cases):
                path.write_bytes(mutated(sound, np.random.default_rng([seed, number, case])))
                began, where = time.process_time(), f"{path.relative_to(folder)}, case {case}"
                try:
                    parse()
                except InputError as error:
                    if re.search("more memory|allocate memory", str(error)):
                        yield f"{where}: {error}"
                except Exception as error:
                    yield f"{where}: {error!r:.300}"
                if (took := time.process_time() - began) > SECONDS:
                    yield f"{where}: took {took:.0f} s"
            path.write_bytes(sound)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("error", RuntimeWarning)
    list(failures(0, 0))  # so that the cap need not allow for imports
    if sys.platform == "linux":
        import resource

        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + BYTES,) * 2)
    found = 0
    for found, failure in enumerate(failures(options.cases, options.seed), 1):
        print(f"{found}. {failure}", flush=True)
    sys.exit(f"{found} failures" if found else 0)


if __name__ == "__main__":
    main()
