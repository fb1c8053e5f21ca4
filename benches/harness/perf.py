"""System-call counts and profiles of a running process, from perf."""

import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .lab import Lab
from .load import Outcome
from .process import Failure, Process, say

TOTAL = "system calls/request"
ALL_CALLS = "raw_syscalls:sys_enter"
KINDS = {"reads": ["read", "readv", "recvfrom"], "writes": ["write", "writev", "sendto", "sendmsg"]}


def system_calls(lab: Lab, process: Process, load: Callable[[], Outcome]) -> dict[str, float]:
    if subprocess.run(
        ["perf", "stat", "-e", ALL_CALLS, "true"], check=False, capture_output=True
    ).returncode:
        say("  system calls are not counted: perf needs root to read tracepoints")
        return {}
    events = {TOTAL: [ALL_CALLS]} | {
        f"of which {kind}": [f"syscalls:sys_enter_{call}" for call in calls]
        for kind, calls in KINDS.items()
    }
    report = lab.path("perf.csv")
    listed = ",".join(event for group in events.values() for event in group)
    with attached(process, ["stat", "-x,", "-o", str(report), "-e", listed]):
        requests = load().requests
    rows = [line.split(",") for line in report.read_text().splitlines()]
    counts = {row[2]: int(row[0]) for row in rows if row[0].isdigit()}
    return {name: sum(counts[e] for e in group) / requests for name, group in events.items()}


def profile(process: Process, file: Path, load: Callable[[], Outcome]) -> None:
    with attached(process, ["record", "--quiet", "-g", "-F", "4999", "-o", str(file)]):
        load()
    say(f"  read the profile with: perf report --no-children -g none -i {file}")


@contextmanager
def attached(process: Process, arguments: list[str]) -> Iterator[None]:
    """perf watches while its command runs: `cat` shows by an echo that it has begun."""
    command = ["perf", *arguments, "-p", str(process.pid), "--", "cat"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as perf:
        assert perf.stdin and perf.stdout
        perf.stdin.write(b".")
        if not perf.stdout.read(1):
            raise Failure(f"perf could not attach to {process.name}")
        yield
