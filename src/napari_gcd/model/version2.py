"""Converting a refinement between the JSON of format version 2 and the current format.

Version 2 had one flat dictionary, with three Wiener passes of fixed gains and one Gaussian.
"""

import contextlib
from typing import Any

_KEYS = {
    "brightness", "deviation", "spectrum", "padding", "no_data", "blocks", "blur", "shares",
    "penalty", "weighting",
}  # fmt: skip
_GAINS = (0.05, 0.025), (0.35, 0.005), (0.15, 0.005)
"""The gain and the epsilon that each Wiener pass had. They must never change."""


def is_refinement(item: Any) -> bool:
    """Say whether `item` is a refinement as version 2 stored it."""
    return isinstance(item, dict) and "passes" not in item and bool(_KEYS & set(item))


def upgrade(old: dict[str, Any]) -> dict[str, Any]:
    """Return the version 2 refinement `old` in the current format. It gives the same pixels."""
    if wrong_keys := _KEYS ^ set(old):
        raise ValueError(f"the key {min(wrong_keys)!r} is missing or unknown")
    if not len(old["blocks"]) == len(old["shares"]) - 2 == len(_GAINS):
        raise ValueError(f"it needs {len(_GAINS)} blocks, and {len(_GAINS) + 2} shares")
    minimiser_weight, gaussian_weight, *weights = old["shares"]
    optional = {name: old[name] for name in ("spectrum", "padding", "no_data") if len(old[name])}
    return {
        "noise": {"brightness": old["brightness"], "sigma": old["deviation"]} | optional,
        "passes": [
            {"kind": "minimiser", "weight": minimiser_weight},
            *(
                {"kind": "wiener", "weight": weight, "patch": patch, "gain": gain, "epsilon": eps}
                for weight, patch, (gain, eps) in zip(weights, old["blocks"], _GAINS, strict=True)
            ),
            {"kind": "gaussian", "weight": gaussian_weight, "widths": old["blur"]},
            {"kind": "spots", "sums": False},
        ],
        "strength": old["penalty"],
        "weighting": old["weighting"],
        "mean_weight": None,
    }


def downgrade(new: dict[str, Any]) -> dict[str, Any] | None:
    """Return the refinement `new` as version 2 stored it, or None if version 2 cannot."""
    with contextlib.suppress(KeyError, ValueError):
        minimiser, *wieners, gaussian, _ = new["passes"]
        old = {
            "brightness": new["noise"]["brightness"],
            "deviation": new["noise"]["sigma"],
            **{name: new["noise"].get(name, []) for name in ("spectrum", "padding", "no_data")},
            "blocks": [pass_["patch"] for pass_ in wieners],
            "blur": gaussian["widths"],
            "shares": [pass_["weight"] for pass_ in (minimiser, gaussian, *wieners)],
            "penalty": new["strength"],
            "weighting": new["weighting"],
        }
        if upgrade(old) == new:
            return old
    return None
