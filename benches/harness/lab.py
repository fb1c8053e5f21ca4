"""One workload's options, cores, scratch folder and processes."""

import itertools
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from .process import Process

# Read at import, before the harness pins itself.
CORES = sorted(os.sched_getaffinity(0))
LOAD_CORE, PROXY_CORE = {CORES[0]}, {CORES[-1]}


@dataclass(frozen=True)
class Options:
    """`None` leaves the choice to the workload."""

    binary: Path
    # Another build, to compare with.
    against: Path | None
    cases: list[str] | None
    rounds: int | None
    seconds: int | None
    peers: list[str] | None
    rate: int
    shrink: int
    profile: Path | None


class Lab:
    def __init__(self, options: Options, folder: Path, cleanup: ExitStack) -> None:
        self.options, self.folder, self.cleanup = options, folder, cleanup
        self.serials = itertools.count()

    def rounds(self, default: int = 3) -> range:
        return range(self.options.rounds or default)

    def seconds(self, default: int) -> int:
        return self.options.seconds or default

    def count(self, full: int, least: int = 1) -> int:
        return max(full // self.options.shrink, least)

    def path(self, name: str) -> Path:
        return self.folder / f"{next(self.serials)}-{name}"

    def write(self, name: str, text: str) -> Path:
        path = self.path(name)
        path.write_text(text)
        return path

    def spawn(
        self, command: Sequence[object], cores: set[int], env: dict[str, str] | None = None
    ) -> Process:
        process = Process([str(word) for word in command], cores, self.path("log"), env or {})
        self.cleanup.callback(process.kill)
        return process


@contextmanager
def open_lab(options: Options) -> Iterator[Lab]:
    with tempfile.TemporaryDirectory(prefix="keygate-bench-") as folder, ExitStack() as cleanup:
        yield Lab(options, Path(folder), cleanup)
