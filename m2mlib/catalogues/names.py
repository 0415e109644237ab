"""What catalogues call each quantity, and what they write where it is missing."""

from typing import NamedTuple

import numpy as np

from ..checks import Array


class Quantity(NamedTuple):
    """How to find the column of one quantity, and the unit that it is converted to."""

    unit: str  # the Gaia archive's
    aliases: str  # separated by spaces, in order of preference, without case or punctuation
    ucd: str = "(?!)"  # a pattern for its Unified Content Descriptor


POSITIONS = ("ra", "dec"), ("l", "b")
MOTIONS = ("pmra", "pmdec"), ("pml", "pmb")
DEPTHS = ("parallax",), ("distance",)
IN_PARSECS = "rest rmedgeo rgeo rmedphotogeo rpgeo distancegspphot"  # as their catalogues define
_EQUATORIAL = "icrs deg j2000 j2016 j20155"
QUANTITIES = {
    "ra": Quantity(
        "deg",
        " ".join(f"ra{x}" for x in _EQUATORIAL.split()) + " raj2000deg radegj2000",
        r"pos\.eq\.ra",
    ),
    "dec": Quantity(
        "deg", " ".join(f"de{x} dec{x}" for x in _EQUATORIAL.split()) + " de decl", r"pos\.eq\.dec"
    ),
    "l": Quantity("deg", "glon gall lii", r"pos\.galactic\.lon"),
    "b": Quantity("deg", "glat galb bii", r"pos\.galactic\.lat"),
    "parallax": Quantity("mas", "plx varpi plxvalue", r"pos\.parallax"),
    "distance": Quantity("kpc", f"dist {IN_PARSECS}", r"pos\.distance(?!.*galacto)"),
    "pmra": Quantity("mas/yr", "pmracosdec pmracosde pmrac mura mualpha", r"pos\.pm;pos\.eq\.ra"),
    "pmdec": Quantity("mas/yr", "pmde mudec mude mudelta", r"pos\.pm;pos\.eq\.dec"),
    "pml": Quantity("mas/yr", "pmlcosb pmglon mulcosb mul", r"pos\.pm;pos\.galactic\.lon"),
    "pmb": Quantity("mas/yr", "pmglat mub", r"pos\.pm;pos\.galactic\.lat"),
    "radial_velocity": Quantity(
        "km/s",
        "rv rvel hrv radvel vrad vlos vhelio vhel vhelioavg rvhelio rvgalah rvzradvel rvvalue "
        "rvdr3 dr2radialvelocity rvdr2",
        r"spect\.dopplerveloc(?!.*(lsr|galacto))|phys\.veloc;pos\.(helio|bary)",
    ),
    "parallax_pmra_corr": Quantity("", "plxpmracor"),
    "parallax_pmdec_corr": Quantity("", "plxpmdecor"),
    "pmra_pmdec_corr": Quantity("", "pmrapmdecor"),
    "pml_pmb_corr": Quantity("", "pmlcosbpmbcorr"),
}
WITH_ERRORS = "parallax", "distance", "pmra", "pmdec", "pml", "pmb", "radial_velocity"
# The journals' machine-readable tables give an angle in three columns, and its sign in a fourth.
IN_PARTS = {"ra": ("RAh", "RAm", "RAs"), "dec": ("DEd", "DEm", "DEs", "DE-")}
_STAND_INS = 0, 99, 99.9, 99.99, 99.999
_PLACEHOLDERS = [
    sign * (10.0**digits - last)
    for sign in (1, -1)
    for digits in range(3, 8)
    for last in (1, 0.1, 0.01)
]


def without_placeholders(values: Array) -> Array:
    """The `values`, with NaN for -999, 9999.99 and their like, which mean "not measured"."""
    in_single_precision = np.array(_PLACEHOLDERS, np.float32).astype(float)
    return np.where(np.isin(values, [*_PLACEHOLDERS, *in_single_precision]), np.nan, values)


def without_stand_ins(velocities: Array, *, is_error: bool = False) -> Array:
    """`without_placeholders`, and without a number such as -99 that might have been a velocity.

    Such a number is a stand-in if it is far more common than any other. No error is ever 99.99.
    """
    velocities = without_placeholders(velocities)
    odd = np.isin(np.abs(velocities).astype(np.float32), np.array(_STAND_INS, np.float32))
    if is_error:
        return np.where(odd & (velocities != 0), np.nan, velocities)
    if odd.sum() >= 3:
        commonest = np.unique_counts(velocities[~odd]).counts.max(initial=0)
        values, counts = np.unique_counts(velocities[odd])
        too_common = values[(counts > 2 * commonest) & (commonest > 0)]
        return np.where(np.isin(velocities, too_common), np.nan, velocities)
    return velocities
