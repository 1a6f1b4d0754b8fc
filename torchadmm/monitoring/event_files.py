"""Writing and reading TensorBoard's event files. A failure to write never reaches the caller."""

import os
import threading
import time
import weakref
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import FileWriter, SummaryWriter, summary

from ..model.outcome import warn_caller

# A deep queue lets a whole solve be handed over without waiting for a `FileWriter`'s thread.
QUEUE = 2000


class EventWriter:
    """Collects events until `flush`. A run is a folder within `folder`, and "" is `folder` itself."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self._waiting: dict[str, deque[Event]] = defaultdict(deque)
        self._lock = threading.Lock()
        self._has_failed = False

    def add(self, content: Any, step: int = 0) -> None:
        self._waiting[""].append(Event(wall_time=time.time(), step=step, summary=content))

    def add_image(self, tag: str, pixels: Any, step: int, dataformats: str = "CHW") -> None:
        self.add(summary.image(tag, pixels, dataformats=dataformats), step)

    def add_text(self, tag: str, text: str, step: int) -> None:
        self.add(summary.text(tag, text), step)

    def add_layout(self, layout: dict[str, Any]) -> None:
        self.add(summary.custom_scalars(layout))

    def add_series(
        self, series: dict[str, np.ndarray], first: int, times: Sequence[float], run: str = ""
    ) -> None:
        """Add an event for each of `times`, with that step's value of every tag. NaN leaves no point."""
        rows = zip(times, *(values.tolist() for values in series.values()), strict=True)
        for step, (moment, *row) in enumerate(rows, first):
            event = Event(wall_time=moment, step=step)
            for tag, value in zip(series, row, strict=True):
                if value == value:
                    event.summary.value.add(tag=tag, simple_value=value)
            self._waiting[run].append(event)

    def flush(self) -> None:
        """Store the waiting events, or drop them. The first failure warns."""
        with self._lock:
            try:
                for run, events in list(self._waiting.items()):
                    if events:
                        self._store(run, events)
            except Exception as error:  # Remote file systems have errors of their own.
                self._waiting.clear()
                if not self._has_failed:
                    self._has_failed = True
                    warn_caller(
                        f"The logs in {self.folder} cannot be written, so curves will be missing: {error}",
                        RuntimeWarning,
                    )

    def was_deleted(self) -> bool:
        return False

    def stored_points(self) -> Iterator[tuple[str, int, float]]:
        """The first tag, the step and the value of each event in the folder. Damage ends only its file.

        TensorBoard's own reader takes most of its time over the checksums, which this one skips.
        """
        for path in sorted(Path(self.folder).glob("*tfevents*")):
            with suppress(OSError, DecodeError), path.open("rb") as file:
                size = path.stat().st_size
                # A record is 8 bytes of length, a checksum of 4, the event, and another checksum.
                while 0 < (length := int.from_bytes(file.read(12)[:8], "little")) < size:
                    event = Event.FromString(file.read(length + 4)[:length])
                    for value in event.summary.value[:1]:
                        yield value.tag, event.step, value.simple_value

    def _store(self, run: str, events: deque[Event]) -> None:
        """Write the events, removing each once it is written, so that Ctrl-C loses none."""
        raise NotImplementedError


class FolderWriter(EventWriter):
    """Appends events to files of its own. It has no thread and no open file, so it needs no closing."""

    def __init__(self, folder: Path) -> None:
        super().__init__(str(folder))
        self._name = f"events.out.tfevents.{time.time():.6f}.{os.getpid()}"
        self._has_written = False

    def was_deleted(self) -> bool:
        return self._has_written and not os.path.exists(os.path.join(self.folder, self._name))

    def _store(self, run: str, events: deque[Event]) -> None:
        path = Path(self.folder, run, self._name)
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("ab")
        size = file.tell()
        try:
            with file:
                records = RecordWriter(file)
                if not size:
                    records.write(
                        Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString()
                    )
                while events:
                    records.write(events[0].SerializeToString())
                    events.popleft()
        except OSError:
            os.truncate(path, size)  # Half a record would hide all that follow once there is room again.
            raise
        self._has_written |= not run


class BorrowedWriter(EventWriter):
    """Writes through the user's `SummaryWriter`, which also owns and closes the writers of the runs."""

    def __init__(self, writer: SummaryWriter) -> None:
        super().__init__(writer._get_file_writer().get_logdir())
        self._writer = weakref.proxy(writer)

    def _store(self, run: str, events: deque[Event]) -> None:
        if self._has_failed:  # Each new attempt would start a thread and a file.
            events.clear()
            return
        try:
            files = self._files(run)
            # tensorboardX's queue blocks for ever once its thread has failed, so write past it.
            direct = getattr(getattr(files, "event_writer", None), "_ev_writer", None)
            while events:
                event = events.popleft()
                if direct is None:
                    files.add_event(event, walltime=event.wall_time)
                else:
                    direct._write_serialized_event(event.SerializeToString())
            files.flush()
        except Exception:
            self._close()
            raise

    def _files(self, run: str) -> Any:
        files = self._writer._get_file_writer()
        if not run:
            return files
        folder = os.path.join(self.folder, run)
        if folder not in self._writer.all_writers:
            suffix = getattr(self._writer, "filename_suffix", "")
            self._writer.all_writers[folder] = FileWriter(folder, QUEUE, filename_suffix=suffix)
        return self._writer.all_writers[folder]

    def _close(self) -> None:
        """Close a writer whose thread has failed, or its own `close` would raise. Its next use reopens it."""
        for files in (self._writer.all_writers or {}).values():
            with suppress(Exception):
                files.flush()
                files.close()
        self._writer.file_writer = None
        self._writer.all_writers = None
