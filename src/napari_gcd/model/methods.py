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
"""Each solver's name in the option `solver`, its label and its class.

They are in the order that "auto" prefers, which follows benchmarks/restoration.py. Classes for
different models may share a name.
"""

SOLVERS = {"auto": "Automatic"} | {name: label for name, label, _ in METHODS}
