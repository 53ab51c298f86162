"""The controls for a microscope's numbers, to and from `Optics`."""

from typing import Any

from napari_gcd.files import optics as stated_optics
from napari_gcd.model.optics import FIELDS, Optics
from napari_gcd.widget.panels.controls import Controls
from napari_gcd.widget.panels.tooltips import TOOLTIPS

_NUMBERS = tuple(name for name in FIELDS if name != "mode")
_ONLY_FOR = {
    "excitation": ("confocal", "two-photon"),
    "pinhole": ("confocal",),
    "sheet": ("light-sheet",),
}


def applies(controls: Controls, name: str) -> bool:
    """Say whether the control `name` bears on the chosen kind of microscope."""
    if name == "depth":
        return bool(controls.sample.value.strip())
    return controls.mode.value in _ONLY_FOR.get(name, (controls.mode.value,))


def texts(channels: list[dict[str, Any]]) -> dict[str, str]:
    """Return the controls' values for what is known of the `channels`."""
    values = {"mode": channels[0].get("mode", "widefield")}
    for name in _NUMBERS:
        words = [f"{known[name]:g}" for known in channels if name in known]
        complete = len(words) == len(channels)
        values[name] = " ".join(words[:1] if len(set(words)) == 1 else words) * complete
    return values


def read(controls: Controls, channels: int) -> Optics | list[Optics]:
    """Return the optics of the `channels`. Raise ValueError if a number is missing or wrong."""
    known: list[dict[str, Any]] = [{"mode": controls.mode.value} for _ in range(channels)]
    for name in _NUMBERS:
        text = getattr(controls, name).value * applies(controls, name)
        try:
            numbers = [float(word.replace(",", ".")) for word in text.replace(", ", " ").split()]
        except ValueError:
            numbers = [0.0] * (channels + 1)
        if len(numbers) not in (0, 1, channels):
            each = ", or one for each channel" * (channels > 1)
            raise ValueError(f"{TOOLTIPS[name][0]} must be one number{each}, not {text!r}.")
        for values, number in zip(known, numbers * channels, strict=False):
            values[name] = number
    labels = {name: f"type it under {TOOLTIPS[name][0]}" for name in _NUMBERS}
    each_channel = [stated_optics.complete(values, labels) for values in known]
    return each_channel if len(set(each_channel)) > 1 else each_channel[0]
