"""The label and the tooltip of each control."""

TOOLTIPS = {
    "layer": (
        "Layer",
        "The image to denoise. It follows the layer that you select, and is never changed.",
    ),
    "axes": (
        "Denoise",
        "What is smoothed together, and whether time or colour helps it. Frames that help each "
        "other are no longer independent. They do so only under Refine.",
    ),
    "problem": ("Problem", "What is wrong with the image. The method follows from it."),
    "blur": (
        "Blur width",
        "The standard deviation of a Gaussian blur, in pixels: one number, "
        "or one for each smoothed axis.",
    ),
    "psf": (
        "PSF",
        "Undo the blur of a microscope with these numbers, a Gaussian blur, or the blur that a "
        "layer of beads shows.",
    ),
    "mode": ("Microscope", "The kind of microscope."),
    "na": ("NA", "The objective's numerical aperture, as in 63x/1.4."),
    "wavelength": ("Emission, µm", "The dye's emission, such as 0.52. Or one for each channel."),
    "immersion": ("Immersion", "Its refractive index: 1.0 for air, 1.33 water, 1.518 oil."),
    "excitation": ("Laser, µm", "The excitation's wavelength, such as 0.488."),
    "pinhole": ("Pinhole, Airy", "The pinhole's diameter in Airy units. 1 is usual."),
    "sheet": ("Sheet, µm", "The light sheet's thickness at half of its peak."),
    "sample": ("Sample", "The sample's refractive index, if it differs from the immersion's."),
    "depth": ("Depth, µm", "How far the subject lies beyond the coverslip."),
    "beta": ("Strength β", "Larger smooths more. Drag, or type a number such as 1e-6."),
    "auto": ("", "Choose the strength and the edge size from the noise in the image."),
    "potential": (
        "Potential",
        "How differences between neighbours are penalised. Huber suits most images; "
        "total variation gives flat regions.",
    ),
    "delta": (
        "Edge size δ",
        "Differences well above this, in the image's units, are kept as edges.",
    ),
    "live": (
        "",
        "Update the picture at every change. On a large layer, preview what is on screen.",
    ),
    "refine": (
        "",
        "After the sweeps, let their result guide a Wiener filter. That keeps more detail, and "
        "is no longer the minimiser of the cost.",
    ),
    "repair": (
        "Lone pixels",
        "Replace the pixels that stand out alone, as hot and dead ones do. Turn this off if your "
        "real spots are a single pixel wide.",
    ),
    "q": ("Power q", "Nearer 1 keeps edges sharper; 2 blurs them."),
    "diagonals": (
        "Neighbours",
        "With diagonals there are 8 neighbours in 2D and 26 in 3D: rounder shapes. Without, "
        "4 or 6: faster.",
    ),
    "spacing": (
        "Spacing",
        "The pixel size along each smoothed axis. Pixels that are further apart are smoothed "
        "less. Empty it to go back to the layer's scale.",
    ),
    "distance_weighting": ("Distance", "Let a neighbour count less the further away it is."),
    "lo": ("Lowest value", "No pixel of the result is below this. Leave it empty for no limit."),
    "hi": ("Highest value", "No pixel of the result is above this. Leave it empty for no limit."),
    "data_fit": (
        "Data fit",
        "How departures from the image are penalised. All but least squares shrug off outliers.",
    ),
    "data_delta": (
        "Outlier size",
        "Departures well above this, in the image's units, count as outliers.",
    ),
    "p": ("Power p", "Nearer 1 shrugs off outliers more."),
    "weights": (
        "Weights",
        "How much each pixel is trusted. Where this is 0, "
        "the pixel is filled in from its neighbours.",
    ),
    "kappa": (
        "Local strength",
        "Scales the smoothing at each pixel (kappa). Where this is 0, nothing is smoothed.",
    ),
    "reference": ("Reference", "A clean image of the same shape, to plot the PSNR against."),
    "solver": (
        "Solver",
        "Automatic takes the fastest exact method. For total variation, "
        "GCD needs less memory but stops short.",
    ),
    "inner_iterations": (
        "Inner MM steps",
        "Majorise-minimise steps at each visit to a pixel. More make a sweep better and slower.",
    ),
    "momentum": ("Momentum", "Converge in far fewer sweeps, for more memory."),
    "max_iterations": ("Most sweeps", "Stop after this many, even if not converged."),
    "tol": (
        "Tolerance",
        "How near to the exact answer to aim, as a fraction of the noise. 0 never stops early.",
    ),
    "device": ("Device", "Automatic uses a GPU if one works."),
}
