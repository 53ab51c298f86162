"""What the status line and the plot's legend say of a run."""

from napari_gcd.model.checks import result_dtype
from napari_gcd.widget.panels.comparison import numbers
from napari_gcd.widget.panels.status import duration
from napari_gcd.widget.worker.requests import Began, Ended, Point, Request

WARMING_UP = "Getting the kernels ready. The first time, they are compiled…"
COMPILING = "Compiling the kernels. This takes a moment, and only the first time…"
READY = "Ready. Press Run, or move a slider."
OUT_OF_DATE = "The result is out of date. Run, or Export, solves again."
TOO_LARGE = (
    "The layer is too large for memory, so it is denoised in blocks. Choose where to write them."
)


def ending(began: Began, ended: Ended, last: Point | None) -> str:
    outcome, request = ended.outcome, began.request
    assert outcome
    took = f"{outcome.iterations} sweeps, {duration(last.seconds if last else 0)}"
    if request.window:
        text = f"Preview of what is on screen ({took}). Run does the whole layer."
    elif ended.stopped or not outcome.settings.tol:
        text = f"{'Stopped' if ended.stopped else 'Done'} after {took}."
    elif not outcome.converged:
        text = f"Not converged ({took}). {outcome.convergence_warning}"
    elif began.solver == "gcd" and not outcome.settings.psi.smooth:
        text = f"Settled near the minimiser ({took}). The dual solver reaches it."
    else:
        text = f"Converged in {took}."
    if request.settings.refines and not request.window:
        text += " Refined." if outcome.settings.refines else " Not refined."
    if last and last.psnr is not None:
        text += f" PSNR {last.psnr:.2f} dB."
    # A preview's counts are not the layer's.
    found = (
        outcome._replace(pixel_counts=()).noise_warning if request.window else outcome.noise_warning
    )
    rounding = outcome.rounding_warning(
        result_dtype(request.data.dtype), "Convert it to float64 first."
    )
    return " ".join(filter(None, [text, began.notice, found, rounding]))


def legend(request: Request, solver: str) -> str:
    settings = request.settings
    words = [f"{settings.potential} β {numbers(settings.beta)}"]
    if solver == "gcd" and (settings.inner_iterations > 1 or not settings.psi.smooth):
        words.append(f"GCD({settings.inner_iterations})")
    elif settings.solver != "auto":
        words.append(solver)
    return ", ".join(
        words + ["no momentum"] * (not settings.momentum) + ["preview"] * bool(request.window)
    )
