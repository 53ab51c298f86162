"""The list of solvers. A new one is a file in `napari_gcd.solvers` and a line here."""

METHODS = (
    ("gcd", "GCD (the paper's)", "gcd:GCD"),
    ("dual", "Dual (exact TV)", "dual:Dual"),
    ("fad", "FAD", "fad:FAD"),
    ("dual", "Dual (exact TV)", "fista:FistaDual"),
    ("gcd", "GCD (the paper's)", "robust:RobustGCD"),
    ("irn", "IRN", "irn:IRN"),
    ("fad", "FAD", "fista:FistaFAD"),
)
"""The value of the option `solver`, its label and its class, in the order that "auto" prefers.
That follows benchmarks/restoration.py. Classes for different models may share a name."""

SOLVERS = {"auto": "Automatic"} | {name: label for name, label, _ in METHODS}
