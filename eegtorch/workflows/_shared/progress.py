"""Progress bars, shown on a terminal only; log messages tell the same story elsewhere."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.markup import escape
from rich.progress import MofNCompleteColumn, Progress
from torch.utils.data import get_worker_info

from eegtorch._processes import is_main_process


@contextmanager
def progress_bar(description: str, total: int) -> Iterator[Callable[[], None]]:
    """Yields the function that moves the bar one step on."""
    console = Console(stderr=True)
    if not (console.is_terminal and is_main_process()) or get_worker_info():
        yield lambda: None
        return
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, transient=True) as progress:
        task = progress.add_task(escape(description), total=total)
        yield lambda: progress.advance(task)
