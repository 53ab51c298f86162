"""What a user waits for: the first result with an empty cache, and whole calls.

With --beside, the same is timed on another commit of this repository, whose dependencies must be
installed. The two take turns, each in a process of its own.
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
from common import camera, noisy, parser, race, rmsd, table

HUBER, TV = {"beta": 2, "delta": 5}, {"beta": 7, "potential": "tv"}
FIRST = {"automatic": {}, "Huber": HUBER, "tv": TV}
CALLS = {
    "Huber, 64 x 512 x 512, default stop": ((64, 512, 512), HUBER, None),
    "tv, 64 x 512 x 512, default stop": ((64, 512, 512), TV, None),
    "tv, 512 x 512, to RMSD 0.1": ((512, 512), TV, 0.1),
    "tv, 48 x 128 x 128, to RMSD 0.5": ((48, 128, 128), TV, 0.5),
    "tv-iso, 512 x 512, to RMSD 0.1": ((512, 512), TV | {"potential": "tv-iso"}, 0.1),
}
ROUNDS = 3
ROOT = Path(__file__).parents[1]


def first_result(name: str, device: str) -> float:
    from napari_gcd import denoise

    y, started = noisy(camera((512, 512))), time.perf_counter()
    denoise(y, device=device, **FIRST[name])
    return time.perf_counter() - started


def whole_call(name: str, device: str) -> float:
    from napari_gcd import denoise, iterate

    shape, options, target = CALLS[name]
    y, options = noisy(camera(shape)), options | {"device": device}
    if target:
        best = denoise(y, tol=0, max_iterations=1000, **options)
        records = iterate(y, tol=0, **options)
        sweeps = next(r.iteration for r in records if rmsd(r.image, best) <= target)
        options |= {"tol": 0, "max_iterations": sweeps}
    denoise(y[:8], **options)
    return race(lambda: denoise(y, **options), repeats=30 if target else 1)[0]


def measured(source: Path, cache: Path, *task: str) -> float:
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


def main(device: str, beside: str | None, folder: Path) -> None:
    sources = [ROOT / "src"]
    if beside:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", beside, "src"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        sources.append(folder / "src")
    header = ["", "now", *([beside, "ratio"] if beside else [])]

    def times(kind: str, name: str, cache: str) -> list[float]:
        rounds = range(1 if kind == "first" else ROUNDS)
        found = [[measured(s, folder / cache, kind, name, device) for s in sources] for _ in rounds]
        return np.min(found, axis=0).tolist()

    table(header, (row(f"first result, {n}", times("first", n, n)) for n in FIRST))
    table(header, (row(name, times("call", name, "automatic")) for name in CALLS))


if __name__ == "__main__":
    flags = parser(__doc__)
    flags.add_argument("--beside", metavar="COMMIT", help="a commit to compare with")
    flags.add_argument("--task", nargs=3, help="(used by the script itself)")
    given = flags.parse_args()
    if given.task:
        kind, *rest = given.task
        print(json.dumps((first_result if kind == "first" else whole_call)(*rest)))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(given.device, given.beside, Path(scratch))
