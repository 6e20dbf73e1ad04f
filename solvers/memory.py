"""A process's peak memory. It needs only the standard library, as the peers' environment uses it too."""

import re
import resource
from pathlib import Path


def peak_megabytes() -> float:
    if (status := Path("/proc/self/status")).exists():  # on Linux, getrusage would count the parent's peak too
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
