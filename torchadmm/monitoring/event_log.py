"""One TensorBoard writer per folder, with the step that each series has reached."""

import os
import re
import weakref
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

    Destination = str | os.PathLike[str] | SummaryWriter

# A deep queue lets a whole solve be handed over without waiting for the writer's thread.
QUEUE = 2000

_by_folder: dict[tuple[int, Path], "SummaryWriter"] = {}
_by_writer: "weakref.WeakKeyDictionary[SummaryWriter, EventLog]" = weakref.WeakKeyDictionary()


class EventLog:
    def __init__(self, writer: "SummaryWriter") -> None:
        self.writer = weakref.proxy(writer)
        self.steps: Counter[str] = Counter()
        """The last step of each group of tags, which is the tag up to its second-last slash."""
        self.layout: dict[str, Any] = {}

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
            writer.all_writers[folder] = FileWriter(folder, QUEUE, writer.flush_secs, writer.filename_suffix)
        _write(writer.all_writers[folder], {tag: values}, first, times)

    def continue_after(self, folder: Path) -> None:
        """Start each series after those of earlier runs, which would otherwise be drawn over."""
        from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

        for file in folder.glob("*tfevents*"):
            for event in LegacyEventFileLoader(str(file)).Load():
                for value in event.summary.value:
                    parts = value.tag.split("/")
                    for group in ("/".join(parts[:-1]), "/".join(parts[:-2])):
                        self.steps[group] = max(self.steps[group], event.step)


def _write(events: Any, series: dict[str, np.ndarray], first: int, times: Sequence[float]) -> int:
    """One event a step: `add_scalar` would write one for every number, at several times the cost."""
    from tensorboard.compat.proto.summary_pb2 import Summary

    rows = list(zip(*(values.tolist() for values in series.values()), strict=True))
    for index, row in enumerate(rows):
        summary = Summary()
        for tag, value in zip(series, row, strict=True):
            if value == value:
                summary.value.add(tag=tag, simple_value=value)
        events.add_summary(summary, first + index, times[index] if times else None)
    return len(rows)


def is_url(folder: "str | os.PathLike[str]") -> bool:
    """A `Path` keeps one of the two slashes."""
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", os.fspath(folder)))


def check_destination(destination: "Destination") -> None:
    if not isinstance(destination, str | os.PathLike):
        if not hasattr(destination, "add_scalar"):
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
            event_log(_by_folder[key]).continue_after(folder)
        destination = _by_folder[key]
    if destination not in _by_writer:
        _by_writer[destination] = EventLog(destination)
    return _by_writer[destination]
