"""The `benches/run` command."""

import argparse
import json
import os
import resource
import signal
import sys
import time
from dataclasses import asdict
from http.client import HTTPException
from pathlib import Path

from . import tools
from .lab import CORES, LOAD_CORE, Options, open_lab
from .peers import PEERS
from .process import Failure, say
from .workloads import PROFILED, WORKLOADS
from .workloads.traffic import CASES


def main() -> int:
    arguments = parse()
    # Either signal unwinds, which ends the processes that were started.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return run(arguments.workloads, prepare(arguments), arguments.json)
    except Failure as failure:
        say(f"error: {failure}")
        return 1
    except KeyboardInterrupt:
        return 130


def prepare(arguments: argparse.Namespace) -> Options:
    if len(CORES) < 2:
        raise Failure("two cores are needed: one for the proxy and one for the load")
    tools.install_missing()
    binary = (arguments.binary or tools.build()).resolve()
    if not binary.is_file():
        raise Failure(f"there is no {binary}")
    os.sched_setaffinity(0, LOAD_CORE)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    chosen = ("against", "cases", "rounds", "seconds", "peers", "rate", "shrink", "profile")
    return Options(binary, **{name: getattr(arguments, name) for name in chosen})


def run(names: list[str], options: Options, file: Path | None) -> int:
    """A workload that fails gives no figures and fails the run; the others still run."""
    machine = tools.describe_machine(options.binary)
    print(f"{machine['hardware']}, Linux {machine['kernel']}\n")
    results: dict[str, object] = {}
    report = {"command": sys.argv, "machine": machine, "workloads": results}
    for name in names:
        say(f"{name}: {WORKLOADS[name].__doc__}")
        started = time.monotonic()
        try:
            with open_lab(options) as lab:
                tables = WORKLOADS[name](lab)
        except (Failure, OSError, HTTPException) as failure:
            say(f"error: {name}: {failure}")
            continue
        say(f"  took {time.monotonic() - started:.0f} s\n")
        print(*(table.markdown() for table in tables), sep="\n", flush=True)
        results[name] = [asdict(table) for table in tables]
        if file:
            file.write_text(json.dumps(report, indent=1, ensure_ascii=False) + "\n")
    failed = [name for name in names if name not in results]
    if failed:
        raise Failure(f"these workloads failed: {', '.join(failed)}")
    return 0


def parse() -> argparse.Namespace:
    listing = "\n".join(f"  {name:12}{workload.__doc__}" for name, workload in WORKLOADS.items())
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description="Benchmarks keygate, and prints Markdown tables.",
        epilog=f"workloads:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("workloads", nargs="*", default=["traffic"], metavar="WORKLOAD", help="or `all`")
    add("--binary", type=Path, metavar="PATH", help="use this keygate; default: build the release")
    add("--against", type=Path, metavar="PATH", help="also measure this other build of keygate")
    add("--cases", type=lambda text: text.split(","), help="some of those of `traffic`")
    add("--rounds", type=positive, metavar="N", help="default: 3, or more where turns are short")
    add("--seconds", type=positive, metavar="N", help="the length of every turn, and of the soak")
    add("--peers", type=lambda text: text.split(","), help=f"some of {','.join(PEERS)}")
    add("--rate", type=positive, default=10_000, metavar="N", help="requests/s for `latency`")
    add("--shrink", type=positive, default=1, metavar="N", help="divide the counts, for a trial")
    add("--json", type=Path, metavar="FILE", help="also write every sample here")
    add("--profile", type=Path, metavar="FILE", help="`perf record` keygate in an extra turn")
    arguments = parser.parse_args()

    if arguments.workloads == ["all"]:
        arguments.workloads = list(WORKLOADS)
    lists = (arguments.workloads, WORKLOADS), (arguments.peers, PEERS), (arguments.cases, CASES)
    for given, known in lists:
        for name in set(given or []).difference(known):
            parser.error(f"`{name}` is not one of {', '.join(known)}")
    if arguments.profile and (
        len(arguments.workloads) > 1 or arguments.workloads[0] not in PROFILED
    ):
        parser.error(f"--profile takes one workload, of {', '.join(PROFILED)}")
    return arguments


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)
