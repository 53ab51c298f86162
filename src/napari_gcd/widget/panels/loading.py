"""Setting the controls from a settings file."""

import contextlib

from napari_gcd.model.psf import GaussianPSF, OpticalPSF
from napari_gcd.model.refinement import check_fit
from napari_gcd.model.settings import PER_CHANNEL, Settings
from napari_gcd.widget.layers.source import Source
from napari_gcd.widget.panels.controls import BLUR, IMPULSES, NOISE
from napari_gcd.widget.panels.form import DIRECT_OPTIONS, GAUSSIAN_PSF, STORED_PSF, Form


def load(form: Form, settings: Settings) -> str:
    """Set the controls from `settings`. Return a remark on whatever does not suit the layer."""
    choices, remarks = form.choices, []
    form.reset_to_auto()
    choices.automatic = settings.beta is None
    stated = [vars(psf.optics) for psf in settings.psfs if isinstance(psf, OpticalPSF)]
    choices.psf = None if stated or isinstance(settings.psf, GaussianPSF) else settings.psf
    with form.quietly() as c:
        if settings.device not in c.device.choices:
            c.device.set_choice(settings.device, settings.device)
        for name in DIRECT_OPTIONS:
            getattr(c, name).value = getattr(settings, name)
        for name in ("q", "p", "tol"):
            getattr(c, name).value = repr(getattr(settings, name))
        c.refine.value, c.diagonals.value = settings.refines, settings.neighbors in (8, 26)
        c.lo.value, c.hi.value = (
            "" if v is None else repr(v) for v in settings.bounds or (None, None)
        )
        c.problem.value = (
            NOISE if settings.is_l2_denoising else IMPULSES if settings.psf is None else BLUR
        )
        if isinstance(settings.psf, GaussianPSF):
            c.blur.value = " ".join(map(repr, settings.psf.widths))
        form.list_layers()
        c.psf.value = GAUSSIAN_PSF if choices.psf is None else STORED_PSF
        if stated:
            form.use_optics([{k: v for k, v in each.items() if v is not None} for each in stated])
        if form.source is not None:
            remarks = [
                _load_axes(form, settings, form.source),
                _load_values(form, settings, form.source),
            ]
    form.refresh()
    return " ".join(filter(None, remarks))


def _load_axes(form: Form, settings: Settings, source: Source) -> str:
    """Load the axes, the spacing and the channel axis. Return a remark if they do not fit."""
    c, choices, ndim = form.controls, form.choices, len(source.shape)
    joint_axis = settings.joint_axis and settings.joint_axis + ndim * (settings.joint_axis < 0)
    if settings.axes is None and joint_axis is None and settings.may_join:
        joint_axis = form.roles()[1]
    own_axes = [axis for axis in form.roles()[0] if axis != joint_axis]
    axes = [axis + ndim * (axis < 0) for axis in settings.axes or own_axes]
    usable = set(axes) & set(range(source.layer.ndim)) - {joint_axis}
    if not (
        2 <= len(usable) == len(axes) == len(settings.spacing or axes) <= 3
        and joint_axis in (None, *range(ndim))
    ):
        return "The file's axes and spacing do not fit this layer, which keeps its own."
    form.select_axes(tuple(sorted(axes)), joint_axis)
    choices.user_picked_axes = (settings.axes, settings.joint_axis) != (None, None)
    has_channel_axis = settings.channel_axis is not None and -ndim <= settings.channel_axis < ndim
    choices.channel_axis = (settings.channel_axis or 0) % ndim if has_channel_axis else None
    # Saved axes with no spacing mean that all pixels were taken to be equally far apart.
    steps = settings.spacing or (1.0,) * len(settings.axes or ())
    choices.spacing, choices.spacing_unit = dict(zip(axes, steps, strict=False)), None
    if any(isinstance(psf, OpticalPSF) for psf in settings.psfs):
        choices.spacing_unit = "micrometer" if settings.spacing else None
        choices.spacing = choices.spacing if settings.spacing else {}
    if isinstance(settings.psf, GaussianPSF):
        c.blur.value = " ".join(map(repr, settings.psf.in_image_order(tuple(axes)).widths))
    return ""


def _load_values(form: Form, settings: Settings, source: Source) -> str:
    """Load the per-channel values and the refinement. Return a remark if the values do not fit."""
    channels = len(source.channel_names(form.channel_axis())) or 1
    values = {name: getattr(settings, name) for name in PER_CHANNEL}
    if any(isinstance(value, tuple) and len(value) != channels for value in values.values()):
        return "The file's strengths are for other channels, so they are chosen anew."
    for name, value in values.items():
        getattr(form.controls, name).set(value, recentre=True)
    # A refinement for another kind of image is left out, and so is chosen anew.
    with contextlib.suppress(ValueError):
        check_fit(settings.refinement or (), channels, len(form.roles()[0]))
        form.choices.refinement = settings.refinement
    return ""
