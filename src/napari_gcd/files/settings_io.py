"""Settings as a JSON document. An export's provenance is the same document, with a "run"."""

import importlib.metadata
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files import atomic
from napari_gcd.files.image_file import FORMAT
from napari_gcd.model import checks, psf, version2
from napari_gcd.model.geometry import Scanner
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.psf import PSF
from napari_gcd.model.refinement import Refinement
from napari_gcd.model.settings import ARRAYS, DEFAULTS, RECONSTRUCTION_OPTIONS, Settings

VERSION = 3
ADU = "adu"
"""The solver named in a reconstruction's provenance: alternating dual updates."""
_TOP_LEVEL_KEYS = ("format", "version", "settings", "not_stored", "run", "geometry")
_MAX_FILE_BYTES = 2**28
"""No more than this is read, so that a huge file that was chosen by mistake cannot fill memory."""

Document = dict[str, Any]


def save_settings(path: str | os.PathLike[str], /, **options: Any) -> None:
    """Write options of `denoise`, `beta` among them, to a JSON file.

    The widget, ``napari-gcd denoise --settings`` and `load_settings` read the file. Arrays that
    belong to one image (`weights`, `kappa`, `initial`, `noise`, a sparse `psf`) are named but not
    stored.
    """
    with atomic.replacing(Path(path)) as temporary:
        temporary.write_text(_format_json(to_document(Settings.of(options))) + "\n", "utf-8")


def to_document(settings: Settings) -> Document:
    """Return `settings` as a document. Arrays are only described, under "not_stored"."""
    stored: dict[str, Any] = {}
    not_stored = {}
    for name in DEFAULTS:
        value = getattr(settings, name)
        if isinstance(value, PSF) and value.to_json() is None:
            not_stored[name] = _describe_array(value.option)
        elif name not in ARRAYS:
            stored[name] = _as_json(value)
        elif value is not None:
            not_stored[name] = _describe_array(value)
    document = {"format": FORMAT, "version": VERSION, "settings": stored}
    return document | {"not_stored": not_stored} if not_stored else document


def identity_document(settings: Settings) -> Document:
    """Return the document that tells a job with these settings from other jobs.

    The document has the oldest format version that can hold the settings, so that work done by an
    earlier release is still recognised.
    """
    document = to_document(settings)
    stored = document["settings"]
    version2_passes = [
        version2.downgrade(stored_pass) for stored_pass in stored["refinement"] or ()
    ]
    joins = settings.refines and settings.joint_axis is not None
    if not joins:
        del stored["joint_axis"]
    if not settings.refines:
        del stored["repair"], stored["refine"], stored["refinement"]
        document["version"] = 1
    elif settings.repair and not joins and settings.psf is None and None not in version2_passes:
        del stored["repair"]
        stored["refinement"] = version2_passes or None
        document["version"] = 2
    return document


def provenance(outcome: Outcome) -> Document:
    """Return the document of an outcome's settings, with the facts of the run under "run"."""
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
    return to_document(outcome.settings) | {"run": run}


def reconstruction_provenance(outcome: Outcome, geometry: Scanner) -> Document:
    """Return the provenance of a reconstruction.

    The options go under "reconstruction" instead of "settings", because a reconstruction's beta
    means nothing to the denoiser.
    """
    document = provenance(outcome)
    scanner = {name: np.asarray(value).tolist() for name, value in vars(geometry).items()}
    stored = {
        name: value
        for name, value in document.pop("settings").items()
        if name in RECONSTRUCTION_OPTIONS
    }
    document["run"]["solver"] = ADU
    return document | {"reconstruction": {type(geometry).__name__: scanner, "options": stored}}


def read(path: Path) -> Document:
    """Read a JSON document in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    with path.open("rb") as file:
        text = file.read(_MAX_FILE_BYTES)
    try:
        document = json.loads(text, object_pairs_hook=_refuse_repeated_keys)
    except ValueError as error:
        raise ValueError(
            f"{path} is not valid JSON ({error}). Mend it, or save the settings again."
        ) from None
    if not isinstance(document, dict):
        raise ValueError(f"{path} holds no settings. Choose a file that napari-gcd saved.")
    return document


def options_in(document: Document, origin: str) -> dict[str, Any]:
    """Check a document and return its options for `denoise`. Errors start with `origin`."""
    try:
        version = checks.integer("version", document.get("version", 1), 1)
        if version > VERSION:
            raise ValueError(
                f"it has format version {version}, and this napari-gcd reads up to version "
                f"{VERSION}. Upgrade napari-gcd."
            )
        checks.choice("format", document.get("format", FORMAT), [FORMAT])
        if "reconstruction" in document:
            raise ValueError("it is a reconstruction, whose settings are not those of denoise.")
        for key in document:
            if key not in _TOP_LEVEL_KEYS:
                advice = ' Options go inside "settings".' if key in DEFAULTS else ""
                raise ValueError(
                    f"unknown key {key!r}.{advice or checks.hint(key, _TOP_LEVEL_KEYS)}"
                )
        if not isinstance(document.get("settings"), dict):
            raise ValueError('it needs a "settings" object. Choose a file that napari-gcd saved.')
        options = dict(document["settings"])
        if version == 1:  # version 1 predates the refinement stage
            options.setdefault("refine", False)
        settings = Settings.of(options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{origin}: {error}") from None
    checked = {name: getattr(settings, name) for name in options}
    if settings.psf is not None:
        checked["psf"] = psf.as_option(settings.psf)
    if settings.refinement:
        checked["refinement"] = options["refinement"]
    return checked


def missing_arrays_warning(document: Document) -> str:
    """Return a warning about the arrays that a document names but lacks, or an empty string."""
    names = " and ".join(document.get("not_stored") or ())
    return (
        names and f"These settings were used with {names}, which they do not hold. Add that again."
    )


def as_python(settings: Settings, image: str = "image", **arrays: str) -> str:
    """Return Python source for a call of `denoise` that reproduces a result.

    `image` and the values of `arrays` are the expressions to write for the call's arrays.
    """
    lines, imports = [image], "from napari_gcd import denoise\n\n"
    for name, default in DEFAULTS.items():
        value = getattr(settings, name)
        if name == "psf" and value is not None and "Optics(" in repr(value := psf.as_option(value)):
            imports = imports.replace("import denoise", "import Optics, denoise")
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


def _describe_array(array: Any) -> str:
    return f"{array.dtype} array of shape {tuple(array.shape)}"


def _refuse_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return the pairs of a JSON object as a dict, or raise ValueError if a key appears twice."""
    keys = [key for key, _ in pairs]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"the key {repeated[0]!r} appears twice")
    return dict(pairs)


def _format_json(value: Any, indent: str = "") -> str:
    """Return JSON text with one key to a line, and each list on its key's line."""
    if not isinstance(value, dict):
        return json.dumps(value)
    inner = indent + "  "
    lines = [
        f"{inner}{json.dumps(key)}: {_format_json(item, inner)}" for key, item in value.items()
    ]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
