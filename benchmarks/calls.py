"""Time what a user waits for: the first result, and whole calls of `denoise`.

The first result is timed with an empty cache, so it includes compiling. A whole call is timed after
a warm-up, and runs to the default stop or to a given root-mean-square distance (RMSD) from the
minimiser. Each measurement runs in a process of its own.

With --beside, another commit of this repository is timed too, in turns with the working tree. That
commit's dependencies must be installed.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import best_times, camera, noisy, parser, rmsd, table

HUBER, TV = {"beta": 2, "delta": 5}, {"beta": 7, "potential": "tv"}
FIRST_RESULT_CASES = {"automatic": {}, "Huber": HUBER, "tv": TV}
WHOLE_CALL_CASES = {
    "Huber, 64 x 512 x 512, default stop": ((64, 512, 512), HUBER, None),
    "tv, 64 x 512 x 512, default stop": ((64, 512, 512), TV, None),
    "tv, 512 x 512, to RMSD 0.1": ((512, 512), TV, 0.1),
    "tv, 48 x 128 x 128, to RMSD 0.5": ((48, 128, 128), TV, 0.5),
    "tv-iso, 512 x 512, to RMSD 0.1": ((512, 512), TV | {"potential": "tv-iso"}, 0.1),
}
"""For each case: the shape, the options, and the RMSD to reach, or None for the default stop."""
ROUNDS = 3
ROOT = Path(__file__).parents[1]


def time_first_result(name: str, device: str) -> float:
    from napari_gcd import denoise

    y, started = noisy(camera((512, 512))), time.perf_counter()
    denoise(y, device=device, **FIRST_RESULT_CASES[name])
    return time.perf_counter() - started


def time_whole_call(name: str, device: str) -> float:
    from napari_gcd import denoise, iterate

    shape, options, target = WHOLE_CALL_CASES[name]
    y, options = noisy(camera(shape)), options | {"device": device}
    if target:
        minimiser = denoise(y, tol=0, max_iterations=1000, **options)
        records = iterate(y, tol=0, **options)
        sweeps = next(r.iteration for r in records if rmsd(r.image, minimiser) <= target)
        options |= {"tol": 0, "max_iterations": sweeps}
    denoise(y[:8], **options)
    return best_times(lambda: denoise(y, **options), repeats=30 if target else 1)[0]


def time_in_subprocess(source: Path, cache: Path, *task: str) -> float:
    """Return the seconds of `task`, run in a new process on the package in the folder `source`."""
    environment = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, __file__, "--task", *task]
    return float(subprocess.check_output(command, env=environment))


def row(name: str, times: list[float]) -> tuple[Any, ...]:
    ratios = [f"{other / times[0]:.1f}" for other in times[1:]]
    return (
        name,
        *(f"{np.format_float_positional(t, 3, fractional=False)} s" for t in times),
        *ratios,
    )


def main(device: str, other_commit: str | None, folder: Path) -> None:
    sources = [ROOT / "src"]
    if other_commit:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", other_commit, "src"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        sources.append(folder / "src")
    header = ["", "now", *([other_commit, "ratio"] if other_commit else [])]

    def times(kind: str, name: str, cache: str) -> list[float]:
        rounds = range(1 if kind == "first" else ROUNDS)
        seconds = [
            [time_in_subprocess(s, folder / cache, kind, name, device) for s in sources]
            for _ in rounds
        ]
        return np.min(seconds, axis=0).tolist()

    table(header, (row(f"first result, {n}", times("first", n, n)) for n in FIRST_RESULT_CASES))
    table(header, (row(name, times("call", name, "automatic")) for name in WHOLE_CALL_CASES))


if __name__ == "__main__":
    flags = parser(__doc__)
    flags.add_argument("--beside", metavar="COMMIT", help="a commit to compare with")
    flags.add_argument("--task", nargs=3, help="(used by the script itself)")
    arguments = flags.parse_args()
    if arguments.task:
        kind, *rest = arguments.task
        print(json.dumps((time_first_result if kind == "first" else time_whole_call)(*rest)))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(arguments.device, arguments.beside, Path(scratch))
