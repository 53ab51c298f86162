"""After any actions, what is shown or exported matches the controls, or its name says otherwise."""

import random

import numpy as np
from reference import SIGMA, rmsd, scene

from napari_gcd import denoise
from napari_gcd.widget.worker import preview

MOVES = 150
MAX_RMSD = 0.04 * SIGMA  # allows for two inexact solves, and the refinement after each


def expected_result(dock):
    """Return the result of `denoise` for the values of the controls."""
    c = dock.controls
    options = {
        name: getattr(c, name).value for name in ("beta", "delta", "potential", "refine", "axes")
    }
    if c.kappa.value is not None:
        mask, painted = c.kappa.value
        options["kappa"] = (mask.data != 0) == painted
    options["spacing"] = tuple(map(float, c.spacing.value.split()[::2]))
    options["bounds"] = float(c.lo.value) if c.lo.value else None, None
    # The noise is measured once, and kept through changes of mask and strength.
    refinement = dock.widget.form.choices.refinement
    return denoise(c.layer.value.data, refinement=refinement, tol=0.002, **options)


def test_random_moves(dock, monkeypatch):
    monkeypatch.setattr(preview, "MAX_WHOLE_PIXELS", 2000)
    viewer, c, rng = dock.viewer, dock.controls, random.Random(0)
    shapes = {"translucent": (24, 26), "additive": (24, 26), "opaque": (5, 24, 26)}
    sources = [
        dock.open(scene(shape, n), blending=blending)
        for n, (blending, shape) in enumerate(shapes.items())
    ]
    masks, checked = [viewer.add_labels(np.zeros((24, 26), np.uint8))], set()

    def replace_mask():
        viewer.layers.remove(masks[0])
        masks[0] = viewer.add_labels(np.zeros((24, 26), np.uint8))

    def new_pixels():
        layer = rng.choice(sources)
        layer.data = scene(layer.data.shape, rng.randrange(99))

    def export():
        if (layer := dock.export()) is not None:
            if "unfinished" not in layer.name:
                assert rmsd(layer.data, expected_result(dock)) < MAX_RMSD, history[-5:]
                checked.add("export")
            assert layer.name.startswith(f"{c.layer.value.name} denoised")
            viewer.layers.remove(layer)

    moves = {
        "slide": lambda: c.beta.slider.setValue(rng.randrange(-60, 30)),
        "edge": lambda: dock.type("delta", rng.choice(["3", "6"])),
        "potential": lambda: setattr(c.potential, "value", rng.choice(["huber", "fair"])),
        "axes": lambda: setattr(c.axes, "value", rng.choice(c.axes.choices)),
        "spacing": lambda: dock.type("spacing", rng.choice(["", "3 1", "2 1 1"])),
        "lowest": lambda: dock.type("lo", rng.choice(["", "70"])),
        "select": lambda: setattr(viewer.layers.selection, "active", rng.choice(viewer.layers)),
        "layer": lambda: setattr(c.layer, "value", rng.choice(sources)),
        "mask": lambda: setattr(c.kappa, "value", rng.choice([None, (masks[0], False)])),
        "paint": lambda: masks[0].paint((rng.randrange(24), rng.randrange(26)), 1),
        "undo": lambda: masks[0].undo(),
        "replace mask": replace_mask,
        "new pixels": new_pixels,
        "delete result": lambda: dock.result and viewer.layers.remove(dock.result),
        "export": export,
        "export again": export,
        **{name: c.native(name).click for name in ("live", "refine", "auto")},
        **{name: getattr(dock.widget, name).native.click for name in ("run", "stop", "flip")},
        "run again": dock.widget.run.native.click,
    }
    history = []
    for _ in range(MOVES):
        history.append(rng.choice(list(moves)))
        moves[history[-1]]()
        if rng.random() < 0.3:  # the next move catches the worker at work
            dock.qtbot.wait(rng.randrange(1, 20))
            continue
        dock.settle()
        assert c.layer.value in sources and "Error" not in dock.message, history[-5:]
        if (result := dock.result) is None:
            continue
        assert result.name.startswith(f"{c.layer.value.name} GCD"), history[-5:]
        if result.name.endswith(("(out of date)", "(unfinished)")):
            checked.add("marked")
        else:
            expected = expected_result(dock)[dock.controller.display.frame.request.shown]
            assert rmsd(result.data, expected) < MAX_RMSD, history[-5:]
            checked.add("preview" if "preview" in result.name else "whole")
    assert checked == {"export", "marked", "preview", "whole"}
