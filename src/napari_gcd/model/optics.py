"""The numbers that describe a microscope, from which its point-spread function follows."""

import dataclasses
from typing import Any

from napari_gcd.model import checks

MODES = ("widefield", "confocal", "two-photon", "light-sheet")
_AIR, _OIL = 1.0, 1.518  # refractive indices
_WAVELENGTHS = 0.1, 3.0  # in microns: from the ultraviolet to beyond three-photon lasers
_MAX_INDEX = 2.0  # above that of any immersion or sample


@dataclasses.dataclass(frozen=True)
class Optics:
    """A fluorescence microscope, as the option `psf`. Give `spacing` in microns with it.

    With three smoothed axes, the first is the optical axis. Two are the plane of focus.

    Parameters
    ----------
    na : float
        The objective's numerical aperture.
    wavelength : float
        The emission's wavelength in microns, such as 0.52.
    immersion : float or None
        The immersion's refractive index: 1.0 for air, 1.33 for water, 1.518 for oil. By default it
        is air if `na` is below 1, and otherwise oil.
    mode : str
        "widefield", "confocal", "two-photon" or "light-sheet".
    excitation : float or None
        The laser's wavelength in microns, for "confocal" and "two-photon". By default `wavelength`.
    pinhole : float
        The confocal pinhole's diameter, in Airy units of the emission.
    sheet : float or None
        The light sheet's thickness in microns, at half of its peak.
    sample : float or None
        The sample's refractive index. By default it is the immersion's.
    depth : float
        How far the subject lies beyond the coverslip, in microns. It matters if `sample` differs
        from `immersion`. Make it negative if the planes run towards the coverslip.

    Examples
    --------
    >>> Optics(1.4, 0.52, mode="confocal", excitation=0.488).immersion
    1.518
    """

    na: float
    wavelength: float
    immersion: float | None = None
    _: dataclasses.KW_ONLY
    mode: str = "widefield"
    excitation: float | None = None
    pinhole: float = 1.0
    sheet: float | None = None
    sample: float | None = None
    depth: float = 0.0

    def __post_init__(self) -> None:
        na = checks.number("na", self.na, 0, _MAX_INDEX, above=True)
        default_immersion = _AIR if na < _AIR else _OIL
        immersion = default_immersion if self.immersion is None else self.immersion
        values: dict[str, Any] = {
            "na": na,
            "wavelength": _check_wavelength("wavelength", self.wavelength),
            "immersion": _check_index("immersion", immersion),
            "mode": checks.choice("mode", self.mode, MODES),
            "pinhole": checks.number("pinhole", self.pinhole, 0),
            "depth": checks.number("depth", self.depth),
        }
        if self.excitation is not None:
            values["excitation"] = _check_wavelength("excitation", self.excitation)
        if self.sample is not None:
            values["sample"] = _check_index("sample", self.sample)
        if self.sheet is not None:
            values["sheet"] = checks.number("sheet", self.sheet, 0, above=True)
        elif values["mode"] == "light-sheet":
            raise ValueError("A light sheet needs its thickness in microns. Give it as sheet.")
        if na >= values["immersion"]:
            raise ValueError(
                f"na is {na:g}, and must be below the immersion's refractive index, which is "
                f"{values['immersion']:g}. Give immersion: 1.33 for water, or 1.518 for oil."
            )
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        fields = (f"{name}={value!r}" for name, value in self._given().items())
        return f"Optics({', '.join(fields)})"

    def _given(self) -> dict[str, Any]:
        """Return the fields that differ from their defaults."""
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        return {name: value for name, value in vars(self).items() if value != defaults[name]}


FIELDS = tuple(field.name for field in dataclasses.fields(Optics))


def to_json(optics: Optics) -> dict[str, Any]:
    return optics._given()


def describe(optics: Optics) -> str:
    """Return the numbers that bear on the PSF, for the user to check."""
    words = [
        optics.mode,
        f"NA {optics.na:g}",
        f"immersion {optics.immersion:g}",
        f"emission {optics.wavelength:g} µm",
    ]
    if optics.mode in ("confocal", "two-photon"):
        words.append(f"excitation {optics.excitation or optics.wavelength:g} µm")
    if optics.mode == "confocal":
        words.append(f"pinhole {optics.pinhole:g} Airy units")
    if optics.mode == "light-sheet":
        words.append(f"sheet {optics.sheet:g} µm")
    if optics.sample not in (None, optics.immersion):
        words.append(f"sample {optics.sample:g} at a depth of {optics.depth:g} µm")
    return ", ".join(words)


def _check_wavelength(name: str, value: Any) -> float:
    lo, hi = _WAVELENGTHS
    if not lo <= (wavelength := checks.number(name, value)) <= hi:
        hint = f" For {wavelength:g} nm, give {wavelength / 1000:g}." * (
            lo <= wavelength / 1000 <= hi
        )
        raise ValueError(f"{name} must be in microns, from {lo:g} to {hi:g}, not {value}.{hint}")
    return wavelength


def _check_index(name: str, value: Any) -> float:
    if isinstance(value, str):
        raise TypeError(
            f"{name} must be a refractive index, not {value!r}: 1.0 for air, 1.33 for water, "
            "1.47 for glycerol, or 1.518 for oil."
        )
    return checks.number(name, value, 1, _MAX_INDEX)
