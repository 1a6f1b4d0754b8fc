"""Clocks and memory gauges."""

import math
import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import torch

STATUS = Path("/proc/self/status")


@dataclass
class Run:
    device: torch.device
    out: Path
    quick: bool = False
    """Tiny workloads, which try the script and measure nothing."""

    def clock(self) -> float:
        """Seconds, once the device has finished its queue."""
        if self.device.type != "cpu":
            getattr(torch, self.device.type).synchronize(
                *([self.device] if self.device.type == "cuda" else [])
            )
        return time.perf_counter()

    def once(self, work: Callable[[], Any]) -> tuple[float, Any]:
        started = self.clock()
        result = work()
        return self.clock() - started, result

    def medians(self, *works: Callable[[], Any], repeats: int = 5) -> list[float]:
        """After a warm-up. The works take turns, so that a slow spell of the machine meets them alike."""
        rounds = [[self.once(work)[0] for work in works] for _ in range(repeats + 1)]
        return [median(times) for times in zip(*rounds[1:], strict=True)]

    def extra_memory(self, prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> float:
        """MiB that the work `prepare(*arguments)` adds at its peak, in a process of its own."""
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_extra_memory, self.device, prepare, *arguments).result()


def resident(field: str) -> float:
    """MiB, now (`VmRSS`) or at the peak (`VmHWM`). Linux only."""
    found = re.search(rf"{field}:\s*(\d+)", STATUS.read_text()) if STATUS.exists() else None
    return int(found[1]) / 1024 if found else math.nan


def cpu_ticks() -> tuple[int, int]:
    """Ticks so far in which a virtual machine's host withheld the cores, and in which they were wanted."""
    path = Path("/proc/stat")
    ticks = [int(field) for field in path.read_text().split()[1:9]] if path.exists() else [0] * 8
    return ticks[7], sum(ticks) - ticks[3] - ticks[4]


def _extra_memory(device: torch.device, prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> float:
    work = prepare(*arguments)
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return (torch.cuda.max_memory_allocated(device) - before) / 2**20
    if STATUS.exists():
        STATUS.with_name("clear_refs").write_text("5")  # Resets the peak.
    before = resident("VmRSS")
    work()
    return resident("VmHWM") - before
