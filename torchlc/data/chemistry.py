"""Telling the names of elements and oxides from other names."""

import re
from collections.abc import Sequence

_ELEMENT = (
    "A[cglrstu]|B[aeir]?|C[adelorsu]?|Dy|E[ru]|Fe?|G[ade]|H[efgo]?|I[nr]?|Kr?|L[aiu]|M[gno]|N[abdei]?|Os?|P[abdmrt]?"
    "|R[abehnu]|S[bceimnr]?|T[abehilm]|U|V|W|Xe|Yb?|Z[nr]"
)
# The share of its limit that a value under it becomes (Martín-Fernández et al. 2003).
SHARE_OF_LIMIT = 0.65
UNIT = re.compile(
    r"(wt|mol|vol|at|mass)?[. _]*(%|pct|percent)|pp[mbt]|(m|µ|μ|u|n)?(g|mol|eq) ?/ ?(kg|g|l|t)", re.I
)
_WITH_UNIT = re.compile(rf"(?P<name>.*?)[\s_.,(\[]+(?P<unit>{UNIT.pattern})[)\]. ]*", re.IGNORECASE)
_FORMULA = re.compile(
    rf"(?P<element>{_ELEMENT}|{_ELEMENT.upper()})(\d?[+-])?"
    rf"|(?i:(?P<oxide>{_ELEMENT})[23]?C?O[2-58]?(_?\(?(t|tot|total)\)?|\*|\d?[+-]|-[NPS])?)"
    r"|(?P<other>(HCO3|NH4)(\+|-N?)?|TOC|TIC|Corg|(?i:L\.?O\.?I\.?|total [CNPS]|others?|rest|residual))"
)


def split_unit(name: str) -> tuple[str, str | None]:
    """The name without a unit of concentration, and that unit."""
    found = _WITH_UNIT.fullmatch(name)
    return (found["name"], found["unit"]) if found else (name, None)


def is_concentration(name: str) -> bool:
    bare, unit = split_unit(name)
    return bool(unit or _FORMULA.fullmatch(bare))


def is_chemistry(names: Sequence[str]) -> bool:
    """Whether most names are those of concentrations. Sample ids such as B, C and SO2 must not pass."""
    found = [match for name in names if (match := _FORMULA.fullmatch(split_unit(name)[0]))]
    elements = {(match["element"] or match["oxide"] or "").lower() for match in found} - {""}
    is_varied = len(elements) >= 3 and any(len(element) > 1 for element in elements)
    return is_varied and 2 * sum(map(is_concentration, names)) >= len(names)
