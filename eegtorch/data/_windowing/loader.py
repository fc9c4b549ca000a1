"""A DataLoader that a script without a main guard can use."""

import multiprocessing
import sys
from types import ModuleType
from typing import Any

from torch.utils.data import DataLoader


class ScriptlessLoader(DataLoader[Any]):
    """For data sets that need nothing from the user's script.

    Unless it is forked, a worker begins by running that script again, and so would start workers
    of its own. These find no script to run.
    """

    def __iter__(self) -> Any:
        if not self.num_workers or multiprocessing.get_start_method() == "fork":
            return super().__iter__()
        script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            return super().__iter__()
        finally:
            sys.modules["__main__"] = script
