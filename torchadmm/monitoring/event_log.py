"""One TensorBoard writer per folder, with the step that each series has reached."""

import json
import os
import re
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .overview import overview_cards
from .trends import LayerTrends

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

    Destination = str | os.PathLike[str] | SummaryWriter

# A deep queue lets a whole solve be handed over without waiting for the writer's thread.
QUEUE = 2000
# TensorBoard sorts its groups and cards by name, and only these come before a layer that is named 0.
OVERVIEW, AT_A_GLANCE = "00/0 overview", "00/at_a_glance"
# Beside the event files, so that a later run need not read those, which may be mostly the user's own.
STEPS_FILE, STEPS_VERSION = ".torchadmm-steps.json", 1

_by_folder: dict[tuple[int, Path], "SummaryWriter"] = {}
_by_writer: "weakref.WeakKeyDictionary[SummaryWriter, EventLog]" = weakref.WeakKeyDictionary()


class EventLog:
    def __init__(self, writer: "SummaryWriter") -> None:
        self.writer = weakref.proxy(writer)
        self.steps: Counter[str] = Counter()
        """The last step of each group of tags, which is the tag up to its second-last slash."""
        self.layout: dict[str, Any] = {}
        self.layers: dict[str, LayerTrends] = {}
        self.reword: Callable[[str], str] = str
        """Puts advice into its reader's language."""
        self.shows_layers = True
        self._calls_in_overview: list[int] = []
        self._folder = Path(writer._get_file_writer().get_logdir())
        self._continue_after(self._folder)

    def flush(self) -> None:
        self.writer.flush()
        if self._folder.is_dir():
            partial = self._folder / f"{STEPS_FILE}.{os.getpid()}.{threading.get_ident()}"
            partial.write_text(json.dumps({"version": STEPS_VERSION, "steps": self.steps}))
            partial.replace(self._folder / STEPS_FILE)

    def draw_overview(self) -> None:
        calls = [self.steps[f"{name}/per_call"] for name in self.layers]
        if self.shows_layers and calls != self._calls_in_overview:
            self._calls_in_overview = calls
            for number, card in enumerate(overview_cards(self.layers), 1):
                tag = OVERVIEW if number == 1 else f"{OVERVIEW} {number}"
                self.writer.add_image(tag, card, max(calls), dataformats="HWC")

    def append(self, group: str, series: dict[str, np.ndarray], times: Sequence[float] = ()) -> None:
        """Write series of one length after those that the group already has. NaN leaves no point."""
        tagged = {f"{group}/{name}": values for name, values in series.items()}
        self.steps[group] += _write(self.writer._get_file_writer(), tagged, self.steps[group] + 1, times)

    def write(self, tag: str, values: np.ndarray, first: int, times: Sequence[float]) -> None:
        _write(self.writer._get_file_writer(), {tag: values}, first, times)

    def append_to_run(
        self, run: str, tag: str, values: np.ndarray, first: int, times: Sequence[float]
    ) -> None:
        """In a folder within the writer's. As with `add_scalars`, the writer then flushes and closes it."""
        from torch.utils.tensorboard import FileWriter

        writer, folder = self.writer, os.path.join(self.writer._get_file_writer().get_logdir(), run)
        if folder not in writer.all_writers:
            writer.all_writers[folder] = FileWriter(
                folder, QUEUE, filename_suffix=getattr(writer, "filename_suffix", "")
            )
        _write(writer.all_writers[folder], {tag: values}, first, times)

    def _continue_after(self, folder: Path) -> None:
        """Start each series after those of earlier runs, which would otherwise be drawn over."""
        from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

        if (folder / STEPS_FILE).exists():
            self.steps.update(json.loads((folder / STEPS_FILE).read_text())["steps"])
            return
        # Earlier releases left no such file, but runs of this name.
        for file in folder.glob("*tfevents*") if (folder / "primal").is_dir() else ():
            for event in LegacyEventFileLoader(str(file)).Load():
                for value in event.summary.value:
                    parts = value.tag.split("/")
                    for group in ("/".join(parts[:-1]), "/".join(parts[:-2])):
                        self.steps[group] = max(self.steps[group], event.step)


def _write(events: Any, series: dict[str, np.ndarray], first: int, times: Sequence[float]) -> int:
    """One event a step: `add_scalar` would write one for every number, at several times the cost."""
    # tensorboardX has copies of TensorBoard's messages, and takes no others.
    package = "tensorboardX" if type(events).__module__.startswith("tensorboardX") else "tensorboard.compat"
    new_summary = import_module(f"{package}.proto.summary_pb2").Summary
    rows = list(zip(*(values.tolist() for values in series.values()), strict=True))
    for index, row in enumerate(rows):
        summary = new_summary()
        for tag, value in zip(series, row, strict=True):
            if value == value:
                summary.value.add(tag=tag, simple_value=value)
        events.add_summary(summary, first + index, times[index] if times else None)
    return len(rows)


def as_plain_text(text: str) -> str:
    """The Text tab reads Markdown and HTML."""
    printable = text.encode(errors="backslashreplace").decode()
    return re.sub(r"[^A-Za-z0-9 ./]", lambda found: f"&#{ord(found[0])};", printable)


def is_url(folder: "str | os.PathLike[str]") -> bool:
    """A `Path` keeps one of the two slashes."""
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", os.fspath(folder)))


def check_destination(destination: "Destination") -> None:
    if not isinstance(destination, str | os.PathLike):
        if not hasattr(destination, "_get_file_writer"):
            raise TypeError(f"log_dir_or_writer is {destination!r}; pass a folder or a SummaryWriter")
    elif is_url(destination):
        raise ValueError(f"{destination} is a URL; pass a local folder, or a SummaryWriter that writes there")


def event_log(destination: "Destination") -> EventLog:
    from torch.utils.tensorboard import SummaryWriter

    check_destination(destination)
    if isinstance(destination, str | os.PathLike):
        folder = Path(destination).resolve()
        key = (os.getpid(), folder)
        if key not in _by_folder or not any(folder.glob("*tfevents*")):
            _by_folder[key] = SummaryWriter(str(folder), max_queue=QUEUE)
        destination = _by_folder[key]
    if destination not in _by_writer:
        _by_writer[destination] = EventLog(destination)
    return _by_writer[destination]
