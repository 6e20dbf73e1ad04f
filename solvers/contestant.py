"""One solver on one problem, in a process of its own: python contestant.py MODULE SOLVER FOLDER SECONDS.

It reads FOLDER/problem, and writes FOLDER/ready after its warm-up and FOLDER/answer at its end: a solver may print
anything. A solve is repeated while it fits in SECONDS.
"""

import importlib
import json
import pickle
import re
import resource
import runpy
import statistics
import sys
import time
from pathlib import Path

import numpy as np

MOST_RUNS = 7


def peak_megabytes() -> float:
    if (status := Path("/proc/self/status")).exists():  # on Linux, getrusage would count the parent's peak too
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main(module: str, name: str, folder: str, budget: str) -> None:
    family, (path, _, function) = importlib.import_module(module), name.rpartition(":")
    solve = runpy.run_path(path)[function] if path else family.SOLVERS[name]
    for tiny in family.warm_ups():
        solve(**tiny)
    Path(folder, "ready").touch()
    seconds, peak = [], None
    while not seconds or (len(seconds) < MOST_RUNS and sum(seconds) + seconds[-1] < float(budget)):
        with Path(folder, "problem").open("rb") as file:
            problem = pickle.load(file)  # afresh, so that no run gains from what another has cached of it
        started = time.perf_counter()
        holdings = solve(**problem)
        seconds.append(time.perf_counter() - started)
        del problem
        peak = peak or peak_megabytes()
    times = {"seconds": statistics.median(seconds), "first_run": seconds[0]}
    Path(folder, "answer").write_text(json.dumps({**times, "MB": peak, "holdings": np.asarray(holdings).tolist()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
