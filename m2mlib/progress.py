"""Long jobs: progress bars that appear only where somebody is watching, and the cores to use."""

import os
import sys
from collections.abc import Callable
from typing import Any

Tick = Callable[[int], object]  # hears how much more of a job is done


def kernel_is_live() -> bool | None:
    """Whether a person is at this Jupyter kernel, or None outside Jupyter.

    Front ends offer the kernel a keyboard with each request. Papermill and nbval do not.
    """
    ipython = sys.modules.get("IPython")
    kernel = getattr(ipython and ipython.get_ipython(), "kernel", None)
    if kernel is None:
        return None
    return bool(kernel.get_parent().get("content", {}).get("allow_stdin", True))


def bar(total: int | None, label: str, unit: str, progress: bool) -> Any:
    """A tqdm bar that shows after half a second and removes itself."""
    live = kernel_is_live()
    at_a_terminal = sys.stderr is not None and sys.stderr.isatty()  # a log would keep every redraw
    shown = progress and (at_a_terminal if live is None else live)
    if shown:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm(total=total, desc=label, unit=unit, disable=not shown, delay=0.5, leave=False)


def cores() -> int:
    """How many this process may use, which on a cluster is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
