"""Settings as a JSON document. An export's provenance is the same document, with a "run"."""

import importlib.metadata
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files import atomic
from napari_gcd.files.image_file import FORMAT
from napari_gcd.model import checks, version2
from napari_gcd.model.geometry import Scanner
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.psf import PSF
from napari_gcd.model.refinement import Refinement
from napari_gcd.model.settings import ARRAYS, DEFAULTS, RECONSTRUCTION_OPTIONS, Settings

VERSION = 3
ADU = "adu"
"""The solver that a reconstruction records."""
_KEYS = ("format", "version", "settings", "not_stored", "run", "geometry")
_LARGEST_FILE = 2**28

Document = dict[str, Any]


def save_settings(path: str | os.PathLike[str], /, **options: Any) -> None:
    """Write options of `denoise`, `beta` among them, to a JSON file.

    The widget, ``napari-gcd denoise --settings`` and `load_settings` read it. Arrays that belong
    to one image (`weights`, `kappa`, `initial`, `noise`, a sparse `psf`) are named but not stored.
    """
    with atomic.replacing(Path(path)) as partial:
        partial.write_text(_laid_out(document(Settings.of(options))) + "\n", "utf-8")


def document(settings: Settings) -> Document:
    stored: dict[str, Any] = {}
    arrays = {}
    for name in DEFAULTS:
        value = getattr(settings, name)
        if isinstance(value, PSF) and value.to_json() is None:
            arrays[name] = _description(value.option)
        elif name not in ARRAYS:
            stored[name] = _as_json(value)
        elif value is not None:
            arrays[name] = _description(value)
    found = {"format": FORMAT, "version": VERSION, "settings": stored}
    return found | {"not_stored": arrays} if arrays else found


def identity_document(settings: Settings) -> Document:
    """What tells one job from another. It is as it was in the first version that could hold it,
    so that the work of an earlier release is still known."""
    found = document(settings)
    stored = found["settings"]
    older = [version2.downgrade(each) for each in stored["refinement"] or ()]
    if not settings.refines:
        del stored["repair"], stored["refine"], stored["refinement"]
        found["version"] = 1
    elif settings.repair and None not in older:
        del stored["repair"]
        stored["refinement"] = older or None
        found["version"] = 2
    return found


def provenance(outcome: Outcome) -> Document:
    run: dict[str, Any] = {
        "software": f"napari-gcd {importlib.metadata.version('napari-gcd')}",
        "solver": outcome.settings.solver,
        "device": outcome.device,
        "iterations": int(outcome.iterations),
        "converged": bool(outcome.converged),
    }
    if outcome.noise_checks:
        run["noise"] = _as_json(outcome.noise_checks)
    if outcome.pixel_counts:
        run["repaired"] = [counts.repaired for counts in outcome.pixel_counts]
        run["saturated"] = [counts.saturated for counts in outcome.pixel_counts]
    return document(outcome.settings) | {"run": run}


def reconstruction(outcome: Outcome, geometry: Scanner) -> Document:
    """The provenance of a reconstruction. Its beta is no denoiser's, so it has a key of its own."""
    found = provenance(outcome)
    scanner = {name: np.asarray(value).tolist() for name, value in vars(geometry).items()}
    stored = {
        name: value
        for name, value in found.pop("settings").items()
        if name in RECONSTRUCTION_OPTIONS
    }
    found["run"]["solver"] = ADU
    return found | {"reconstruction": {type(geometry).__name__: scanner, "options": stored}}


def read(path: Path) -> Document:
    """The document in a file, in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    with path.open("rb") as file:
        text = file.read(_LARGEST_FILE)
    try:
        found = json.loads(text, object_pairs_hook=_without_repeats)
    except ValueError as error:
        raise ValueError(
            f"{path} is not valid JSON ({error}). Mend it, or save the settings again."
        ) from None
    if not isinstance(found, dict):
        raise ValueError(f"{path} holds no settings. Choose a file that napari-gcd saved.")
    return found


def options_in(found: Document, origin: str) -> dict[str, Any]:
    """The checked options of a document. Errors start with `origin`."""
    try:
        version = checks.integer("version", found.get("version", 1), 1)
        if version > VERSION:
            raise ValueError(
                f"it has format version {version}, and this napari-gcd reads up to version "
                f"{VERSION}. Upgrade napari-gcd."
            )
        checks.choice("format", found.get("format", FORMAT), [FORMAT])
        if "reconstruction" in found:
            raise ValueError("it is a reconstruction, whose settings are not those of denoise.")
        for key in found:
            if key not in _KEYS:
                advice = ' Options go inside "settings".' if key in DEFAULTS else ""
                raise ValueError(f"unknown key {key!r}.{advice or checks.hint(key, _KEYS)}")
        if not isinstance(found.get("settings"), dict):
            raise ValueError('it needs a "settings" object. Choose a file that napari-gcd saved.')
        options = dict(found["settings"])
        if version == 1:  # it had no second stage
            options.setdefault("refine", False)
        settings = Settings.of(options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{origin}: {error}") from None
    checked = {name: getattr(settings, name) for name in options}
    if settings.psf is not None:
        checked["psf"] = settings.psf.option
    if settings.refinement:
        checked["refinement"] = options["refinement"]
    return checked


def missing_arrays_warning(found: Document) -> str:
    """What a user of this document must know about the arrays that it lacks, if any."""
    names = " and ".join(found.get("not_stored") or ())
    return (
        names and f"These settings were used with {names}, which they do not hold. Add that again."
    )


def as_python(settings: Settings, image: str = "image", **arrays: str) -> str:
    """A call that reproduces a result. `image` and `arrays` are the expressions for its arrays."""
    lines, imports = [image], "from napari_gcd import denoise\n\n"
    for name, default in DEFAULTS.items():
        value = getattr(settings, name)
        value = value.option if isinstance(value, PSF) else value
        if name in arrays:
            lines.append(f"{name}={arrays[name]}")
        elif isinstance(value, np.ndarray):
            lines.append(f"{name}=np.array({value.tolist()})")
            imports = f"import numpy as np\n{imports}"
        elif value != default:
            lines.append(f"{name}={_as_json(value) if name == 'refinement' else value!r}")
    return f"{imports}result = denoise(\n{''.join(f'    {line},{chr(10)}' for line in lines)})\n"


def _as_json(value: Any) -> Any:
    if isinstance(value, PSF | Refinement):
        return value.to_json()
    return list(map(_as_json, value)) if type(value) is tuple else checks.to_json(value)


def _description(array: Any) -> str:
    return f"{array.dtype} array of shape {tuple(array.shape)}"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"the key {repeated[0]!r} appears twice")
    return dict(pairs)


def _laid_out(value: Any, indent: str = "") -> str:
    """JSON with one key to a line, and each list on its key's line."""
    if not isinstance(value, dict):
        return json.dumps(value)
    inner = indent + "  "
    lines = [f"{inner}{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
