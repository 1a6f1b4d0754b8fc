"""One TensorBoard writer per folder, with the step that each series has reached."""

import os
import weakref
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

    Destination = str | os.PathLike[str] | SummaryWriter

_by_folder: dict[tuple[int, Path], "SummaryWriter"] = {}
_by_writer: "weakref.WeakKeyDictionary[SummaryWriter, EventLog]" = weakref.WeakKeyDictionary()


class EventLog:
    def __init__(self, writer: "SummaryWriter") -> None:
        self.writer = weakref.proxy(writer)
        self.steps: Counter[str] = Counter()
        """The last step of each group of tags, which is the tag up to its second-last slash."""
        self.layout: dict[str, Any] = {}

    def append(self, group: str, series: dict[str, np.ndarray]) -> None:
        """Write series of one length after those that the group already has. NaN leaves no point."""
        from tensorboard.compat.proto.summary_pb2 import Summary

        # One event a step: `add_scalar` would write one for every number, at several times the cost.
        tags, events = [f"{group}/{name}" for name in series], self.writer._get_file_writer()
        for row in zip(*(values.tolist() for values in series.values()), strict=True):
            self.steps[group] += 1
            summary = Summary()
            for tag, value in zip(tags, row, strict=True):
                if value == value:
                    summary.value.add(tag=tag, simple_value=value)
            events.add_summary(summary, self.steps[group])

    def continue_after(self, folder: Path) -> None:
        """Start each series after those of earlier runs, which would otherwise be drawn over."""
        from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

        for file in folder.glob("*tfevents*"):
            for event in LegacyEventFileLoader(str(file)).Load():
                for value in event.summary.value:
                    parts = value.tag.split("/")
                    for group in ("/".join(parts[:-1]), "/".join(parts[:-2])):
                        self.steps[group] = max(self.steps[group], event.step)


def event_log(destination: "Destination") -> EventLog:
    from torch.utils.tensorboard import SummaryWriter

    if isinstance(destination, str | os.PathLike):
        folder = Path(destination).resolve()
        key = (os.getpid(), folder)
        if key not in _by_folder or not any(folder.glob("*tfevents*")):
            # A deep queue lets a whole solve be handed over without waiting for the writer's thread.
            _by_folder[key] = SummaryWriter(str(folder), max_queue=2000)
            event_log(_by_folder[key]).continue_after(folder)
        destination = _by_folder[key]
    if destination not in _by_writer:
        _by_writer[destination] = EventLog(destination)
    return _by_writer[destination]
