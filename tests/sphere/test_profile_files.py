"""Profiles as they are published: in several files, with backgrounds, totals and missing units."""

import numpy as np
import pytest
from astropy.table import Table

import m2mlib as m2m
from m2mlib import sphere
from m2mlib.results.encoding import alike

from . import known
from .known import MASS, RADIUS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

R = np.geomspace(0.3, 75, 40)  # pc
LIGHT = (1 + (R / 3) ** 2) ** -2
SIGMA = np.sqrt(3 * np.pi * known.G * MASS / 64 / np.hypot(R / 1e3, RADIUS))


def cluster(background=0.0):
    density = {"R (pc)": R, "density": LIGHT + background, "e_density": (LIGHT + background) / 10}
    speeds = {"R (pc)": R, "sigma_los (km/s)": SIGMA, "e_sigma_los": SIGMA / 10}
    return Table(density), Table(speeds)[:28:4]


def joined(*tables):
    return m2m.Observations([c for table in tables for c in m2m.Observations.read(table)])


def saved(folder, **tables):
    for name, table in tables.items():
        Table(table).write(folder / f"{name}.csv")
    return [folder / f"{name}.csv" for name in tables]


@pytest.mark.medium
@pytest.mark.parametrize("background", [0, 4e-4, 0.05])
def test_a_flat_background_is_fitted_and_reported(background):
    data = joined(*cluster(background))
    start = m2m.Model.guess(data, potential=sphere.SelfGravity(2 * MASS), n=2000, rng=1)
    fit = m2m.fit(start, data, free=["total_mass"])
    assert fit.model.parameters["total_mass"] == pytest.approx(
        MASS, abs=fit.errors["total_mass"] / 2
    )
    (note,) = (finding.text for finding in fit.findings if finding.code == "background")
    assert note in fit.notes
    if background:
        assert float(note.split(": ")[1].split(" ±")[0]) == pytest.approx(background, rel=0.03)
    else:
        assert "none is detected" in note


def test_a_fit_by_steps_warns_of_a_background_that_it_cannot_fit():
    data = joined(*cluster(4e-4))
    start = m2m.Model.guess(data, potential=known.PLUMMER, n=2000, rng=1)
    with pytest.warns(m2m.ReliabilityWarning, match="flattens out into a background"):
        m2m.fit(start, data, steps=300, eps=1e-20, dt=start.period / 100)


def test_a_background_that_is_held_at_zero_stays_so_in_a_table(tmp_path):
    bare = sphere.SurfaceDensity(R / 1e3, LIGHT, LIGHT / 10, fit_background=False)
    m2m.Observations([bare, *joined(*cluster())]).write(tmp_path / "t.csv")
    back = m2m.Observations.read(tmp_path / "t.csv")
    assert [back[0].fit_background, back[1].fit_background] == [False, True]


def test_a_truncated_profile_may_end_in_zeros():
    density, speeds = cluster()
    density["density"][-5:] = density["e_density"][-5:] = 0
    data = joined(density, speeds)
    assert "The 5 outermost densities are 0 ± 0" in repr(data).replace("+/-", "±")
    assert density["e_density"][-1] == 0  # the user's table is untouched
    mass, error = known.mass_of(data, mass=2 * MASS, radius=RADIUS)
    assert mass == pytest.approx(MASS, abs=error / 2)
    density["density"][3] = density["e_density"][3] = 0
    with pytest.raises(ValueError, match=r"row 4.* is not a positive error"):
        m2m.Observations.read(density)


def test_columns_and_units_may_be_for_only_one_of_several_files(tmp_path):
    density, speeds = cluster()
    wanted = joined(density, speeds)
    density.rename_columns(["R (pc)", "density", "e_density"], ["rad", "n", "n_err"])
    speeds["R (pc)"] /= 1e3
    speeds.rename_column("R (pc)", "R (kpc)")
    files = saved(tmp_path, density=density, speeds=speeds)
    data = m2m.Observations.read(files, columns={"density": "n"}, units={"R": "pc"})
    own = {"columns": {"density.csv": {"density": "n"}}, "units": {"density.csv": {"R": "pc"}}}
    for each in data, m2m.Observations.read(files, **own):
        assert alike(list(each), list(wanted)) and each.physical
    assert "Columns of density.csv:\n  'rad' is read as R, in pc" in repr(data)
    with pytest.raises(ValueError, match="Unknown column 'nn'"):
        m2m.Observations.read(files, columns={"density": "nn"})
    with pytest.raises(ValueError, match=r"Unknown file 'densty.csv'. Did you mean"):
        m2m.Observations.read(files, units={"densty.csv": {"R": "pc"}})


@pytest.mark.parametrize(("scale", "message"), [(100, "it reaches"), (1, "far too large")])
def test_radii_that_cannot_be_in_kpc_need_their_unit(scale, message):
    table = {"R": scale * R, "density": LIGHT, "e_density": LIGHT / 10}
    table = Table(table | {"sigma_los": SIGMA, "e_sigma_los": SIGMA / 10})[:30]
    with pytest.raises(ValueError, match=f"R has no unit.*{message}"):
        m2m.Observations.read(table)
    assert m2m.Observations.read(table, units={"R": "pc", "sigma_los": "km/s"}).physical


@pytest.mark.parametrize(
    ("axis", "unit"), [("R", "pc"), ("R", "arcmin"), ("z", "pc"), ("z", "kpc")]
)
def test_a_table_with_no_unit_beside_one_that_has_it_is_refused(axis, unit):
    x = np.arange(1.0, 9)
    bare = {axis: x, "density": 1 / x, "density_error": 0.1 / x}
    other = "sigma_los" if axis == "R" else "sigma_z"
    stated = {f"{axis} ({unit})": x, f"{other} (km/s)": 5 + 0 * x, f"e_{other}": 1 + 0 * x}
    if unit == "kpc":
        bare[axis] = 1e3 * x
    with pytest.raises(ValueError, match=f"{axis} has no unit in the table.* it is in {unit}"):
        joined(bare, stated)
    if unit == "pc":
        assert len(joined(bare | {axis: x / 1e3}, stated)) == 2


@pytest.mark.parametrize("axis", ["R", "z"])
@pytest.mark.parametrize(
    "lines",
    [
        "{0}_min,{0}_max,density,e_density\n0,1,9,1\n1,2,5,1\n2,4,2,1\n0,4,4,1",
        "ring,{0},density,e_density\na,1,9,1\nb,2,5,1\nc,3,2,1\nTotal,4,7,1",
        "{0},density,e_density\n1,9,1\n2,5,1\n3,2,1\n6,16,3",
    ],
)
def test_a_row_of_totals_is_refused(lines, axis, tmp_path):
    text = lines.format(axis)
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=r"line 5.*total of the others"):
        m2m.Observations.read(tmp_path / "t.csv", kernel=m2m.TopHat(0.5))
    (tmp_path / "t.csv").write_text(text.rpartition("\n")[0])
    assert m2m.Observations.read(tmp_path / "t.csv").size == 3


def populations(axis, quantity, order, names=None):
    """A table in which the rich stars have the value 1, and the poor stars 2."""
    rows = [
        (name, x, {"rich": 1, "poor": 2}[kind], 0.1)
        for kind, name in zip(order, names or order, strict=True)
        for x in (1, 2)
    ]
    return Table(rows=rows, names=["population", axis, quantity, f"e_{quantity}"])


@pytest.mark.parametrize(("axis", "quantity"), [("R", "v2_los"), ("z", "v2")])
@pytest.mark.parametrize("ending", [".csv", ".fits"])
def test_populations_are_matched_by_name_and_keep_it(axis, quantity, ending, tmp_path):
    density = populations(axis, "density", ["rich", "poor"])
    data = joined(density, populations(axis, quantity, ["poor", "rich"], ["Poor", "RICH"]))
    assert data.population_names == {"rich": 0, "poor": 1}
    assert [c.value[0] - 1 for c in data] == [c.population for c in data] == [0, 1, 1, 0]
    assert m2m.Observations([data[1]])[0].population == 1  # so a part still fits the same model
    data.write(tmp_path / f"t{ending}")
    back = m2m.Observations.read(tmp_path / f"t{ending}")
    assert [(c.population, c.population_name) for c in back] == [
        (c.population, c.population_name) for c in data
    ]
    apart = joined(populations(axis, "density", ["rich"]), populations(axis, "density", ["poor"]))
    assert apart.population_names == {"rich": 0, "poor": 1}


def test_populations_that_cannot_be_matched_are_named():
    density = populations("R", "density", ["rich", "poor"])
    speeds = populations("R", "v2_los", ["rich", "poor"], ["MR", "MP"])
    with pytest.warns(m2m.ReliabilityWarning, match="no velocities for 'rich' and 'poor'"):
        joined(density, speeds)
    del speeds["population"]
    with pytest.warns(m2m.ReliabilityWarning, match="names no population"):
        joined(density, speeds[:2])
    named = m2m.Observations.read(speeds[2:])[0].with_population("poor")
    assert m2m.Observations([*m2m.Observations.read(density), named])[2].population == 1


def test_populations_that_are_numbered_differently_are_warned_of():
    density, speeds = joined(*cluster())
    data = m2m.Observations(
        [density, density.with_population(1), speeds.with_population(1), speeds.with_population(2)]
    )
    with pytest.warns(m2m.ReliabilityWarning, match="Population 0 has a density but no velocities"):
        known.mass_of(data, mass=MASS, radius=RADIUS)
