"""Results from before file format 4, which kept the texts of their findings without any codes.

Each text is kept whole, and is given the code that its wording implies. The checks that need only
a fit's data and prediction are then made afresh, since the earlier releases lacked some of them.
"""

import re
from collections.abc import Iterable
from typing import Any

from ..model.findings import Finding
from ..model.interfaces import assessment_of
from . import diagnosis

# A pattern for each message of releases 1.1 and 1.2. The first that matches gives the code.
_OLD_WARNINGS = {
    "poor-fit": "^The fit is far too poor|^The kinematics scatter",
    "unmeasured-mass": "^These data cannot measure the mass within",
    "unmeasured-parameter": "^These data cannot measure",
    "prior-bound": "presses on the",
    "prior-conflict": "lies far out in its prior",
    "oversized-length": "times the size of the system",
    "implausible-size": "more diffuse than any known|needs heights in kpc",
    "uniform-density": "same mass density at every height",
    "unmodelled-background": "^The density (levels off|profile flattens out)",
    "unmatched-populations": "has a density but no velocities",
    "uncovered-orbits": "^The particles do not cover",
    "unresolved-black-hole": "^The black hole is not resolved",
    "unread-errors": "is the standard error of",
    "unread-membership": "so the stars have no given membership",
    "ambiguous-membership": "could be a membership too",
    "unread-column": "^The columns? .* not read",
    "doubtful-unit": "no unit|its name suggests|^The median error of v|rises toward the wider",
    "twisted-light": "different position angles",
    "uncorrected-redshift": "^The galaxy recedes",
    "doubtful-bins": "pixels of bin 0|matched to the wrong bins",
    "doubtful-centre": "are lopsided|^No x or y is negative",
    "size-mismatch": "^Half of the",
    "noisy-proper-motions": "^The velocities on the sky scatter",
    "few-members": "too few to measure a dispersion",
    "doubtful-peak": "cold peak|so weak that chance",
    "incomplete-rows": "no position|have no membership|neither a clear yes|missing or negative",
    "spectroscopic-tracers": "stand in for the light",
    "unused-proper-motions": "^The proper motions are left out",
    "missing-errors": "taken as exact",
    "inverted-membership": "seems to be inverted",
    "flattened": "^The stars are flattened",
    "rotating": "^The stars rotate",
    "placeholder-moments": "are placeholders",
    "misaligned-rotation": "does not rotate about its minor axis",
    "earlier-warning": "",
}
_OLD_NOTES = {
    "imperfect-fit": "^The fit is imperfect",
    "added-errors": "^The kinematics scatter",
    "degenerate-parameters": "^The data measure the mass",
    "at-lowest-value": "close to its lowest possible value",
    "background": "^Uniform background",
    "fixed-black-hole": "^The black hole is not resolved",
    "assumed-inclination": "^The inclination is not measured",
    "orbit-prior": "^For a galaxy, the prior on f",
    "system-motion": "^The systemic velocity is|^The system (recedes|crosses)",
    "assumed-profile": "is a Plummer profile",
    "variable-stars": "probable members vary",
    "binned-velocities": "are counted in bins|^In those bins",
    "membership": "are members|given membership|second cold peak|membership is given",
    "repeats": "repeated velocities",
    "exact-velocities": "taken as exact",
    "error-floor": "added in quadrature|0 ± 0",
    "left-out": "left out|not fitted|not counted",
    "map-layout": "^The map has|^The pixels|no column for the bin|^Only the bins' centres",
    "earlier-note": "",
}
_ABOUT_THE_MASS = "degenerate-parameters", "few-members", "unmeasured-mass"
_OLD_SENSE_OF_ROTATION = "of the light is on orbits that recede"
_UNSEEN_ORBITS = " An earlier release counted orbits outside the map in this, so it may be wrong."


def _coded(fields: dict[str, Any], warnings: str, parameters: Iterable[str] = ()) -> list[Finding]:
    """Take the notes and the field `warnings` out of `fields`, and return them as findings."""
    findings = []
    for field, patterns in (warnings, _OLD_WARNINGS), ("notes", _OLD_NOTES):
        for text in fields.pop(field, ()):
            code = next(code for code, pattern in patterns.items() if re.search(pattern, text))
            names = [name for name in parameters if re.search(rf"\b{name}\b", text)]
            if code in _ABOUT_THE_MASS:
                names.insert(0, "mass")
            if _OLD_SENSE_OF_ROTATION in text:
                text += _UNSEEN_ORBITS
            findings.append(Finding(code, text, () if code == "poor-fit" else tuple(names)))
    return findings


def provenance(fields: dict[str, Any]) -> dict[str, Any]:
    """Today's arguments of a `Provenance`, from those of any format."""
    if "findings" not in fields:
        fields["findings"] = tuple(_coded(fields, "warnings"))
    return fields


def chain(fields: dict[str, Any]) -> dict[str, Any]:
    """Today's arguments of a `Chain`, from those of any format."""
    if "own_findings" not in fields:
        parameters = [name for name in fields["draws"] if name != "chi2"]
        fields["own_findings"] = tuple(_coded(fields, "caveats", parameters))
    return fields


def fit(fields: dict[str, Any]) -> dict[str, Any]:
    """Today's arguments of a `Fit`, from those of any format."""
    if "own_findings" in fields:
        return fields
    model, data, predicted = fields["model"], fields["data"], fields["predicted"]
    free, quantiles = list(fields["settings"]["free"]), fields.get("quantiles", {})
    if "log_half_light_mass" in quantiles:
        quantiles["log_mass"] = quantiles.pop("log_half_light_mass")

    saved = _coded(fields, "caveats", free)
    is_at_a_mode = bool(fields.get("errors"))
    afresh = [
        *diagnosis.high_chi2(data, predicted),
        # The effective number of parameters was not saved, so a generous one stands in.
        *(diagnosis.low_chi2(data, predicted, data.size / 2) if is_at_a_mode else []),
        *diagnosis.input_findings(fields["start"], data, by_steps=False),
        *assessment_of(data).review(model, data, predicted, free, diagnosis.log_mass(quantiles)),
    ]
    known = {finding.code for finding in saved}
    fields["own_findings"] = (*saved, *(each for each in afresh if each.code not in known))
    return fields
