"""Loads that alternate ten times a second, which is quicker than the machine's speed drifts."""

import itertools
import os
import time
from signal import SIGCONT, SIGSTOP

from .lab import Lab
from .load import Wrk
from .process import say
from .results import CPU, Table

SLICE = 0.1


def alternate(loads: dict[str, Wrk], seconds: int) -> dict[str, float]:
    """CPU µs per request. Each load runs for about `seconds`, and is paused while the others do."""
    before = {name: load.proxy.process.cpu() for name, load in loads.items()}
    whole, running = seconds * len(loads), {}
    for name, load in loads.items():
        running[name] = load.start(whole)
        time.sleep(SLICE)
        os.kill(running[name].pid, SIGSTOP)
    for wrk in itertools.islice(itertools.cycle(running.values()), round(whole / SLICE)):
        # One whose time is up has ended, and keeps its id until it is waited for.
        os.kill(wrk.pid, SIGCONT)
        time.sleep(SLICE)
        os.kill(wrk.pid, SIGSTOP)
    costs = {}
    for name, load in loads.items():
        os.kill(running[name].pid, SIGCONT)
        requests = load.finish(running[name]).requests
        costs[name] = (load.proxy.process.cpu() - before[name]).total / requests * 1e6
    return costs


def compare(lab: Lab, table: Table, loads: dict[str, Wrk], rounds: int) -> None:
    """For differences of a few per cent. Each load needs a proxy of its own."""
    for load in loads.values():
        load.use_every_key()
    for number in lab.rounds(rounds):
        say(f"  round {number + 1}")
        costs = alternate(
            {name: loads[name] for name in rotated(list(loads), number)}, lab.seconds(1)
        )
        for name in loads:
            table.add(name, {CPU: costs[name]})


def rotated(names: list[str], steps: int) -> list[str]:
    """So that nobody is always first."""
    return names[steps % len(names) :] + names[: steps % len(names)]
