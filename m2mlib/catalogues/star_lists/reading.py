"""`sphere.from_stars`: from a list of stars to the data that a sphere is fitted to."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.coordinates import SkyCoord
from numpy.typing import ArrayLike

from ... import checks
from ...checks import TableLike
from ...model.observations import Observations
from ...model.provenance import ReadingLog, StarList
from ...model.units import has_unit, unit_of
from ...sphere.scales import half_light_radius as half_light_radius_of
from ...tables.columns import Options
from ...tables.opening import Opening
from . import consistency, foreground, light, symmetry
from .constraints import velocity_constraints
from .inputs import StarInput, gathered
from .light import FARTHEST
from .sample import FEWEST_STARS, StarSample, star_sample

if TYPE_CHECKING:
    from astropy.units import Quantity, UnitBase

    from ...sphere.constraints import SurfaceDensity

_NOT_A_FAIR_SAMPLE = (
    "No surface density was given, so the stars with velocities stand in for the light. But "
    "stars that were chosen for spectra are seldom spread like all the system's stars, and then "
    "the mass is wrong. Give half_light_radius=, density_profile= or photometry=. If these stars "
    "are a fair sample of the whole system, say so with fair_sample=True."
)


def from_stars(
    x: TableLike | SkyCoord | ArrayLike,
    y: ArrayLike | None = None,
    *,
    v_los: ArrayLike | None = None,
    v_los_error: ArrayLike | None = None,
    v_x: ArrayLike | None = None,
    v_y: ArrayLike | None = None,
    v_x_error: ArrayLike | None = None,
    v_y_error: ArrayLike | None = None,
    membership: ArrayLike | None = None,
    variable: ArrayLike | None = None,
    systemic_velocity: float | Quantity | None = None,
    half_light_radius: float | Quantity | None = None,
    half_light_radius_error: ArrayLike | None = None,
    density_profile: TableLike | Observations | SurfaceDensity | None = None,
    photometry: TableLike | SkyCoord | tuple[ArrayLike, ...] | None = None,
    fair_sample: bool = False,
    max_radius: float | Quantity | None = None,
    centre: SkyCoord | None = None,
    distance: float | Quantity | None = None,
    population: int | str = 0,
    columns: Mapping[str, str | int | Mapping[str, str | int | None] | None] | None = None,
    units: Mapping[str, str | UnitBase | Mapping[str, str | UnitBase]] | None = None,
    format: str | None = None,
    encoding: str | None = None,
    dataset: str | int | None = None,
) -> Observations:
    """Make the data for a fit from a list of stars in or near one cluster or dwarf galaxy.

    The list may include foreground stars and repeated observations. It needs at least five members,
    and may have a million. Print the result to see which columns were read, and what was left out.

    A mass needs the stars' velocities, and also the light: how the system's stars are spread over
    the sky. The stars that were chosen for spectra seldom show that fairly. So give one of
    `half_light_radius`, `density_profile` and `photometry`, or set `fair_sample`.

    Parameters
    ----------
    x : str, Path, Table, DataFrame, dict, SkyCoord or array_like
        The stars, in one of these forms:

        - A file (such as CSV, ECSV, FITS, VOTable or CDS/MRT) or a table, with a row for each
          observation. The Notes list its columns. Any of the arguments from `v_los` to `variable`
          then adds a column, or replaces the table's own.
        - A SkyCoord of shape (n,). Any radial velocities and proper motions in it are used.
        - With `y`, the offsets east of the centre, of shape (n,).
        - Without `y`, the projected radii, of shape (n,).

        Plain offsets and radii are in kpc. A Quantity may be a length or an angle.
    y : array_like or Quantity, shape (n,), optional
        The offsets north of the centre. Either both or neither of `x` and `y` must have a unit.
    v_los : array_like or Quantity, shape (n,), optional
        The line-of-sight velocities, in km/s. The system's own velocity need not be subtracted. NaN
        marks a velocity that is missing.
    v_los_error : float, array_like of shape (n,), or Quantity, optional
        The standard errors of `v_los`. Plain numbers are in the unit of `v_los`. If no velocities
        have errors, they are all taken as exact, as in a simulation.
    v_x, v_y : array_like or Quantity, shape (n,), optional
        The velocities toward the east and the north. Give both or neither. Plain numbers are in
        km/s. Give proper motions as Quantities, such as in mas/yr, with the factor cos(dec)
        included in `v_x`. They are converted to km/s at `distance`.
    v_x_error, v_y_error : float, array_like of shape (n,), or Quantity, optional
        The standard errors of `v_x` and `v_y`. Plain numbers are in the unit of those velocities.
        If `v_los` has errors and these are missing, `v_x` and `v_y` are left out, with a warning.
    membership : float or array_like of shape (n,), optional
        Each star's probability of belonging to the system, from 0 to 1, or a flag such as Y/N, M/NM
        or True/False. Each star counts by its probability. Give 1 to say that all stars are
        members. If neither this nor a column gives it, any foreground is found and fitted.
    variable : array_like, shape (n,), optional
        A flag (1, Y or True) for each star whose line-of-sight velocity varies, as a binary's does.
        The `v_los` of such a star is left out.
    systemic_velocity : float or Quantity, optional
        The system's approximate line-of-sight velocity, in km/s, which chooses among several peaks
        in the stars' velocities. By default the peak whose stars best follow the light is chosen.
        It is not used if the membership is given.
    half_light_radius : float or Quantity, optional
        The light, as the projected radius that holds half of it: in kpc, or as a Quantity that is a
        length or an angle. For a flattened system, give the circularised radius, which is the
        semi-major axis times √(1 - ellipticity). It stands for a Plummer profile at 8 radii, with
        errors of 10% near the half-light radius and up to 40% far from it, to allow other shapes.
    half_light_radius_error : float, Quantity, or a pair of them, optional
        The standard error of `half_light_radius`, which may be up to half of that radius. The
        default is no error. A plain number is in the radius's unit. A pair is an upper and a lower
        error, which are averaged.
    density_profile : str, Path, Table, Observations or SurfaceDensity, optional
        The light, as a surface density against radius. A file or table has the columns `R` (a
        length or an angle), `density` and `density_error`. A uniform background is fitted.
    photometry : str, Path, Table, SkyCoord or tuple, optional
        The light, as the positions of a sample of stars that is equally complete everywhere within
        `max_radius`. A file or table has columns of position, as in the Notes, and may have a
        membership. A tuple is (x, y) or (x, y, membership). The stars are counted in rings, and a
        uniform background is fitted.
    fair_sample : bool, default False
        Whether the stars in `x` are themselves such a sample of the light. If no other argument
        gives the light, these stars are counted in any case, and True silences the warning.
    max_radius : float or Quantity, optional
        The radius to which `photometry`, or the fair sample, is complete: in kpc, or as a length or
        an angle. By default it is the radius of the farthest star, or of the nearest edge of a
        field that is clearly not round. It is refused with `half_light_radius` or
        `density_profile`.
    centre : SkyCoord, optional
        The system's centre. It is needed with sky coordinates, and refused without them.
    distance : float or Quantity, optional
        The distance to the system, in kpc. Sky coordinates, other angles, proper motions and the
        J-factor all need it. `Model.guess` takes it from the data, and a fit holds it fixed.
    population : int or str, default 0
        The number or name of these stars' population. To fit several populations, read each with
        its own light, and join them with `Observations([*one, *other], physical=True)`.
    columns : dict, optional
        Your table's names for columns that are not recognised, as in `{"v_los": "speed"}`. The keys
        are the first names in the Notes. A number is a column's position from 0, and None says that
        there is no such column. With two tables, a name applies to each table that has it.
    units : dict, optional
        The units of columns, under the same keys, as in `{"x": "arcmin"}`. With two tables, a unit
        applies to each table that states none. In `units` and `columns` alike, an entry under a
        file's name, as in `{"positions.csv": {"x": "arcmin"}}`, is for that file alone.
    format : str, optional
        The format of the file `x`, such as "csv" or "fits". By default its content decides.
    encoding : str, optional
        The encoding of a text file `x`. By default UTF-8 is tried, and then Windows-1252.
    dataset : str or int, optional
        Which table to read if the file `x` has several: the name or number of a FITS extension, or
        a name in an HDF5 or `.npz` file. The default is the first table of a FITS file.

    Returns
    -------
    Observations
        The constraints on the light, and then those on the velocities, in kpc and km/s. Pass all of
        it to `Model.guess` and to a fit.

    Raises
    ------
    ValueError
        If there are under five members or velocities, if a column or a unit is ambiguous or
        implausible, if angles come without `distance`, or if no peak is near `systemic_velocity`.
    TypeError
        If sky coordinates come without `centre`.

    Warns
    -----
    ReliabilityWarning
        If an unread column could be an error or a membership, if nothing gives the light, if the
        system's peak in velocity is in doubt, or if the stars clearly rotate, or are flattened or
        lopsided.

    Notes
    -----
    **Columns.** A table needs one form of position, and `v_los` or the motions on the sky. Case and
    punctuation in a name do not matter. A unit that the table states is converted, and the units
    below apply if it states none. An empty cell or a placeholder such as -999 is a missing value.

    - `ra` and `dec`: the sky position, in degrees. They need `centre` and `distance`.
    - Or `x` and `y`: the offsets east and north of the centre, in kpc. A name may end in its unit,
      as in `x_arcmin`. `xi` and `eta` are recognised too, but must have a unit.
    - Or `R` (also `radius`, `rad`): the projected radius, in kpc.
    - `v_los` (also `RV`, `HRV`, `Vel`, `vhelio`, `vz`, `cz`): the line-of-sight velocity, in km/s.
    - `pmra` and `pmdec`, in mas/yr, or `v_x` and `v_y`, in km/s: the motion on the sky.
    - `v_los_error`, `pmra_error` and so on (also as in `rv_err`, `e_HRV`, or `error` just after its
      value): the standard errors, in the unit of their values.
    - `membership` (also `Pmem`, `prob_member`, `Member`, `Mm`, `is_member`): a probability or a
      flag. A column `logodds` is read as ln(p / (1 - p)), for the probability p.
    - `variable` (also `Var`, `binary`): a flag for a star whose velocity varies.
    - `id`, `name` or `source_id`: the star's name, by which repeated observations are matched.

    **The foreground.** Unless the membership is given, each star is modelled as either a member or
    a foreground star of the Milky Way. The odds of membership fall outward with the light, and the
    foreground's velocities are two broad Gaussians. These and the system's own velocity are fitted
    together with the mass. `fit.membership` and `chain.membership` then give the probability of
    membership of each row, in the order of the input, or NaN for a row with no position.

    **Repeats and binaries.** Rows are of one star if they share a name and a place, or are within
    0.5 arcsec in a field that is not crowded. Their velocities are averaged, with weights from
    their errors. If the repeats disagree at the 1% level, the star's `v_los` is left out. A binary
    that was observed only once cannot be found, and inflates the mass, especially if the dispersion
    is under about 4 km/s.

    **Other cuts.** Stars beyond 20 half-light radii are left out. So are velocities over 3,000 km/s
    from the rest, which are taken to be background galaxies.

    **Few or many stars.** If the errors alone could explain the scatter of the velocities, the
    summary gives an upper limit on the mass. Each star has its own likelihood, up to 2,500
    velocities, or 6,000 with a foreground. Beyond that, the stars are counted in bins of radius and
    velocity, and their membership is not refitted.

    Examples
    --------
    Read the stars toward the dwarf galaxy Coma Berenices. The path of a file with the same columns
    can take the place of `stars`.

    >>> import astropy.units as u
    >>> from astropy.coordinates import SkyCoord
    >>> from m2mlib import sphere
    >>> stars = m2m.datasets.coma_berenices()
    >>> stars.colnames
    ['ra', 'dec', 'v_los', 'v_los_error', 'variable']
    >>> centre = SkyCoord(186.7454, 23.9069, unit="deg")
    >>> data = sphere.from_stars(stars, centre=centre, distance=42.27, half_light_radius=55 * u.pc)
    >>> print(data)
    Observations(...
    About 94 of the 199 stars are members...

    Fit a halo of dark matter. The stars measure best the mass within 4/3 of the half-light radius.

    >>> halo = sphere.NFW.guess(data)
    >>> model = m2m.Model.guess(data, potential=halo, n=500, rng=1)
    >>> fit = m2m.schwarzschild.fit(model, data, free=list(halo.parameters))
    >>> print(f"{np.log10(fit.model.potential.mass_within(73 * u.pc)):.1f}")  # log10 of Msun
    5.8
    >>> fit.membership.shape
    (199,)

    For intervals to quote, go on with `chain = m2m.schwarzschild.sample(fit, rng=2)` and
    `chain.summary()`, which gives that mass and the J-factor.

    Arrays serve as well as a table. Here are the radii in kpc and the velocities of 40 members:

    >>> rng = np.random.default_rng(1)
    >>> R, v = rng.uniform(0.01, 0.2, 40), rng.normal(100, 5, 40)
    >>> data = sphere.from_stars(R, v_los=v, v_los_error=2.0, membership=1, half_light_radius=0.1)
    >>> [len(constraint) for constraint in data]  # the light, and the velocities
    [8, 40]
    """
    is_plain_distance = unit_of(distance) is None
    distance = None if distance is None else checks.positive("distance", distance, checks.LENGTH)
    if systemic_velocity is not None:
        systemic_velocity = checks.number("systemic_velocity", systemic_velocity, checks.VELOCITY)
    _check_one_light(half_light_radius, half_light_radius_error, density_profile, photometry)
    if max_radius is not None and (half_light_radius is not None or density_profile is not None):
        raise ValueError(
            "max_radius says how far a sample of positions is complete, so it has no meaning "
            "beside half_light_radius or density_profile. To leave out far stars, remove their "
            "rows."
        )
    given = {"v_los": v_los, "v_x": v_x, "v_y": v_y, "membership": membership, "variable": variable}
    given |= {"v_los_error": v_los_error, "v_x_error": v_x_error, "v_y_error": v_y_error}
    given = {name: value for name, value in given.items() if value is not None}
    options = Options.checked(columns, units, "v_los")

    # Read the light and the stars.
    profiles: list[Any] = []
    if density_profile is not None:
        profiles, options = light.density_profiles(density_profile, distance, options)
    elif half_light_radius is not None:
        profiles = [light.plummer_profile(half_light_radius, half_light_radius_error, distance)]
    opening = Opening(format, encoding, dataset)
    has_centre = centre is not None
    spectra, imaged = gathered(x, y, given, photometry, opening, options, has_centre=has_centre)
    inputs = [spectra, imaged] if imaged else [spectra]
    log = spectra.log
    _check_centre(centre, inputs)
    if half_light_radius is not None:
        log.add(
            "assumed-profile",
            f"The SurfaceDensity is a Plummer profile at {len(profiles[0])} radii, which is made "
            "from half_light_radius. Its errors allow for other shapes of profile.",
        )
    stars, star_of_row = _possible_members(spectra, centre, distance)
    if imaged:
        counted, _ = _possible_members(imaged, centre, distance)
        consistency.check_same_size((spectra, imaged), (stars, counted), distance)
        consistency.check_size(imaged, counted, distance)
        profiles = [light.star_counts(counted, max_radius, distance, imaged.log)]
    consistency.check_size(spectra, stars, distance)

    # Find the members. If nothing else gives the light, they have to stand in for it.
    size = None
    if profiles:
        size = half_light_radius_of(Observations(profiles), distance=0.0)
        plain = half_light_radius is not None and unit_of(half_light_radius) is None
        consistency.check_light_is_among(stars, size, plain=plain)
    stars = _near_the_centre(stars, size or stars.median_radius, log)
    _check_velocities(stars, log)
    if "membership" in spectra.columns:
        found = foreground.as_given(stars)
        if systemic_velocity is not None:
            log.add("membership", "systemic_velocity is not used, because the membership is given.")
    else:
        found = foreground.separate(stars, size, systemic_velocity, log)
    members = stars._replace(weight=found.membership)
    if size is None:
        profiles = [light.star_counts(members, max_radius, distance, log)]
        if not fair_sample:
            log.add("spectroscopic-tracers", _NOT_A_FAIR_SAMPLE)
    else:
        consistency.compare_with_the_light(members, size, log)

    # Make the constraints.
    members = _in_the_rest_frame(members, spectra, distance)
    _check_velocities(members, log)
    velocities, points = velocity_constraints(members, found, log)
    if size is not None:
        measured = members.weight[np.isfinite(members.velocity).any(axis=0)].sum()
        profiles = [light.with_error_floor(c, measured, log) for c in profiles]
    rows = _star_list(members, points, star_of_row, distance)
    consistency.check_such_a_system_exists(
        Observations([*profiles, *velocities]), distance if is_plain_distance else None, log
    )

    provenance = tuple(each.log.provenance for each in inputs)
    constraints = [*profiles, velocities[0].labelled(star_list=rows), *velocities[1:]]
    labelled = (c.labelled(provenance=(*provenance, *c.provenance)) for c in constraints)
    return Observations((c.with_population(population) for c in labelled), physical=True)


def _in_the_rest_frame(
    members: StarSample, spectra: StarInput, distance: float | None
) -> StarSample:
    """The members' steady velocities, in polar axes and less the system's own motion."""
    log = spectra.log
    varies = members.varies & np.isfinite(members.velocity[0])
    if varying := members.weight[varies].round().sum():
        log.add(
            "variable-stars",
            f"The velocities of {varying:,.0f} probable members vary, according to repeated "
            "observations or to a flag. Such stars may be binaries, which would inflate the "
            f"dispersion, so every varying line-of-sight velocity is left out ({varies.sum():,} "
            "in all).",
        )
    members.velocity[0, members.varies] = np.nan
    proper_motions = has_unit(spectra.columns.get("v_x"), "mas/yr")
    consistency.check_spread_on_the_sky(members, log, proper_motions=proper_motions)
    return symmetry.at_rest(members.in_polar_axes(), distance, log, proper_motions=proper_motions)


def _check_one_light(radius: Any, error: Any, profile: Any, photometry: Any) -> None:
    forms = {"half_light_radius": radius, "density_profile": profile, "photometry": photometry}
    given = [name for name, form in forms.items() if form is not None]
    if len(given) > 1:
        raise ValueError(
            f"The light is given twice, as {' and '.join(given)}. Give only one of these arguments."
        )
    if error is not None and radius is None:
        raise ValueError(
            "half_light_radius_error needs half_light_radius. Give the radius too, or leave out "
            "its error."
        )


def _check_centre(centre: Any, inputs: list[StarInput]) -> None:
    if centre is None:
        return
    checks.instance("centre", centre, SkyCoord, 'SkyCoord(15.04, -33.71, unit="deg")')
    if centre.size != 1:
        raise ValueError(
            f"centre has {centre.size} positions. Give a single position, the centre of this "
            "system."
        )
    if not any(isinstance(each.columns.get("x"), SkyCoord) for each in inputs):
        raise ValueError(
            "centre= is for sky coordinates, but these stars are given by offsets or radii, which "
            "must be from the centre already. Leave centre= out, or give ra and dec."
        )


def _possible_members(
    given: StarInput, centre: Any, distance: float | None
) -> tuple[StarSample, Any]:
    stars, star_of_row = star_sample(given, centre, distance)
    if round(stars.weight.sum()) < FEWEST_STARS:
        raise ValueError(
            f"Only {stars.weight.sum():.3g} stars of {given.log.provenance.name} are members, "
            f"counting each by its probability of membership, but at least {FEWEST_STARS} are "
            "needed. Check the membership and the choice of rows."
        )
    return stars, star_of_row


def _near_the_centre(stars: StarSample, size: float, log: ReadingLog) -> StarSample:
    far = stars.radius > FARTHEST * size
    if far.any():
        log.add(
            "left-out",
            f"{far.sum():,} stars are beyond {FARTHEST} half-light radii, and are left out.",
        )
    return stars.select(~far)


def _check_velocities(stars: StarSample, log: ReadingLog) -> None:
    measured = np.isfinite(stars.velocity)
    if not measured.any() and not stars.varies.any():
        raise ValueError("No star has a velocity. Give v_los=, or name its column with columns=.")
    measured[0] &= ~stars.varies
    if (count := measured.sum(axis=1).max()) < FEWEST_STARS:
        raise ValueError(
            f"Only {count} stars have a velocity that is measured and does not vary, but a "
            f"dispersion needs {FEWEST_STARS}. Check the columns of velocity and variability."
        )


def _star_list(
    members: StarSample, points: Any, star_of_row: Any, distance: float | None
) -> StarList:
    """What results need of each input row. `points` are the first constraint's `members`."""
    stars = star_of_row.max() + 1
    # One more entry, which the rows with no position, numbered -1, pick out.
    membership = np.append(np.zeros(stars), np.nan)
    point = np.full(stars + 1, -1.0)
    membership[members.number] = members.weight
    point[members.number[points]] = np.arange(points.size)
    return StarList(membership[star_of_row], point[star_of_row], distance or 0.0)
