"""One log for each folder or writer, with the step that each series has reached."""

import os
import re
import sys
import time
import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .overview import overview_cards
from .trends import LayerTrends

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

    from .event_files import EventWriter

    Destination = str | os.PathLike[str] | SummaryWriter

# TensorBoard sorts its groups and cards by name, and only these come before a layer that is named 0.
OVERVIEW = "00/0 overview"
AT_A_GLANCE = "00/at_a_glance"
# The start of a tag that names its group. The tags of a group share their steps.
GROUP = re.compile(r".*/(log10|per_call|steps)(?=/)")

_by_folder: "dict[tuple[int, Path], EventLog]" = {}
_by_writer: "weakref.WeakKeyDictionary[SummaryWriter, EventLog]" = weakref.WeakKeyDictionary()


class EventLog:
    """The state of all hooks that log to one place. Each series goes on after the folder's stored steps."""

    def __init__(self, writer: "EventWriter") -> None:
        self.writer = writer
        self.steps: Counter[str] = Counter()
        """The last step of each group of tags."""
        for tag, step, _ in writer.stored_points():
            if group := GROUP.match(tag):
                self.steps[group[0]] = max(self.steps[group[0]], step)
        self.repeats: Counter[str] = Counter()
        """How many of each group's coming steps are in the files already, and so are left out."""
        self.layout: dict[str, Any] = {}
        self.layers: dict[str, LayerTrends] = {}
        self.reword: Callable[[str], str] = str
        """Rewrites advice for its reader, as when a command replaces Python's names by its flags."""
        self.shows_layers = True
        self._calls_in_overview: list[int] = []

    def resume_learning(self, objectives: list[float]) -> None:
        """Leave out the steps that were logged after the checkpoint with these objectives, if any."""
        checkpoint = sys.maxsize
        for tag, step, value in self.writer.stored_points() if objectives else ():
            if tag == "learn/steps/objective" and value == np.float32(objectives[-1]):
                checkpoint = step
        for group in ("learn/steps", "learn/per_call"):
            self.repeats[group] = max(self.steps[group] - checkpoint, 0)

    def draw_overview(self) -> None:
        calls = [self.steps[f"{name}/per_call"] for name in self.layers]
        if self.shows_layers and calls != self._calls_in_overview:
            self._calls_in_overview = calls
            for number, card in enumerate(overview_cards(self.layers), 1):
                tag = OVERVIEW if number == 1 else f"{OVERVIEW} {number}"
                self.writer.add_image(tag, card, max(calls), dataformats="HWC")

    def append(self, group: str, series: dict[str, np.ndarray], times: Sequence[float] = ()) -> None:
        """Write series after those that the group already has. With no `times`, each has one value."""
        if self.repeats[group]:
            self.repeats[group] -= 1
            return
        times = times or [time.time()]
        tagged = {f"{group}/{name}": values for name, values in series.items()}
        self.writer.add_series(tagged, self.steps[group] + 1, times)
        self.steps[group] += len(times)


def as_plain_text(text: str) -> str:
    """Escape the text for the Text tab, which reads Markdown and HTML."""
    printable = text.encode(errors="backslashreplace").decode()
    return re.sub(r"[^A-Za-z0-9 ./]", lambda found: f"&#{ord(found[0])};", printable)


def is_url(folder: "str | os.PathLike[str]") -> bool:
    """Whether the name starts with a scheme. A `Path` keeps only one of the two slashes."""
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", os.fspath(folder)))


def check_destination(destination: "Destination") -> None:
    if not isinstance(destination, str | os.PathLike):
        if not hasattr(destination, "_get_file_writer"):
            raise TypeError(f"log_dir_or_writer is {destination!r}; pass a folder or a SummaryWriter")
    elif is_url(destination):
        raise ValueError(f"{destination} is a URL; pass a local folder, or a SummaryWriter that writes there")


def event_log(destination: "Destination") -> EventLog:
    """Find or make the log of a folder or a writer. A folder whose files were deleted gets a new log."""
    from .event_files import BorrowedWriter, FolderWriter  # TensorBoard is slow to import.

    if not isinstance(destination, str | os.PathLike):
        if destination not in _by_writer:
            _by_writer[destination] = EventLog(BorrowedWriter(destination))
        return _by_writer[destination]
    folder = Path(destination).resolve()
    key = (os.getpid(), folder)
    if key not in _by_folder or _by_folder[key].writer.was_deleted():
        _by_folder[key] = EventLog(FolderWriter(folder))
    return _by_folder[key]
