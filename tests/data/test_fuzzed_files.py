import subprocess
import sys
from pathlib import Path


def test_mutated_files_end_in_a_result_or_an_input_error():
    script = Path(__file__).parents[2] / "experiments/fuzz_parsers.py"
    done = subprocess.run([sys.executable, script, "--cases=80"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
