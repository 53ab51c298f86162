"""Choosing beta and delta from the noisy image."""

from napari_gcd.model.checks import Array
from napari_gcd.model.layout import Layout
from napari_gcd.model.settings import Settings
from napari_gcd.solvers.prepare import Draft


def resolve(image: Array, settings: Settings) -> Settings:
    """`settings` with a number for every value that was left to be chosen."""
    if not settings.unchosen:
        return settings
    layout = Layout(image.shape, settings)
    noise = Draft(image, settings.but(beta=0), layout, next(layout.parts())).scale.noise
    beta = (1 if settings.psi.smooth else noise / 2) / max(1, layout.stencil.nearness.sum())
    guesses = {"beta": beta, "delta": noise / 2, "data_delta": noise}
    return settings.but(**{name: guesses[name] for name in settings.unchosen})
