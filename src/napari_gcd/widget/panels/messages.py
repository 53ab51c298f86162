"""What the status line and the plot's legend say of a run."""

from napari_gcd.model.checks import result_dtype
from napari_gcd.widget.panels.comparison import format_per_channel
from napari_gcd.widget.panels.status import format_duration
from napari_gcd.widget.worker.requests import Began, Ended, Point, Request

WARMING_UP = "Getting the kernels ready. The first time, they are compiled…"
COMPILING = "Compiling the kernels. This takes a moment, and only the first time…"
READY = "Ready. Press Run, or move a slider."
OUT_OF_DATE = "The result is out of date. Run, or Export, solves again."
TOO_LARGE = (
    "The layer is too large for memory, so it is denoised in blocks. Choose where to write them."
)


def end_message(began: Began, ended: Ended, last_point: Point | None) -> str:
    """Return the status message for a run that has ended. `last_point` is its last measurement."""
    outcome, request = ended.outcome, began.request
    assert outcome
    effort = (
        f"{outcome.iterations} sweeps, {format_duration(last_point.seconds if last_point else 0)}"
    )
    if request.window:
        text = f"Preview of what is on screen ({effort}). Run does the whole layer."
    elif ended.stopped or not outcome.settings.tol:
        text = f"{'Stopped' if ended.stopped else 'Done'} after {effort}."
    elif not outcome.converged:
        text = f"Not converged ({effort}). {outcome.convergence_warning}"
    elif request.settings.deconvolves:
        text = f"Denoised, and then deconvolved in {effort}."
    elif began.solver == "gcd" and not outcome.settings.psi.smooth:
        text = f"Settled near the minimiser ({effort}). The dual solver reaches it."
    else:
        text = f"Converged in {effort}."
    if request.settings.refines and not (request.window or request.settings.deconvolves):
        text += " Refined." if outcome.settings.refines else " Not refined."
    if outcome.settings.joins:
        text += " The frames or colours helped each other, so they are no longer independent."
    elif (
        outcome.settings.refines
        and outcome.settings.joint_axis is not None
        and not outcome.settings.psf
    ):
        text += " Sharing between frames or colours would not help, so each was denoised alone."
    if last_point and last_point.psnr is not None:
        text += f" PSNR {last_point.psnr:.2f} dB."
    # A preview's pixel counts do not hold for the whole layer, so they are left out.
    noise_warning = (
        outcome._replace(pixel_counts=()).noise_warning if request.window else outcome.noise_warning
    )
    rounding = outcome.rounding_warning(
        result_dtype(request.data.dtype), "Convert it to float64 first."
    )
    return " ".join(filter(None, [text, began.notice, noise_warning, rounding]))


def legend(request: Request, solver: str) -> str:
    """Return a run's label for the plot's legend."""
    settings = request.settings
    words = [f"{settings.potential} β {format_per_channel(settings.beta)}"]
    if solver == "gcd" and (settings.inner_iterations > 1 or not settings.psi.smooth):
        words.append(f"GCD({settings.inner_iterations})")
    elif settings.solver != "auto":
        words.append(solver)
    return ", ".join(
        words + ["no momentum"] * (not settings.momentum) + ["preview"] * bool(request.window)
    )
