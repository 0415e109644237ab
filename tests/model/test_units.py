"""One set of rules for units, by every way in."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import m2mlib as m2m
from m2mlib import catalogues

Z, N, V2 = np.array([-0.05, 0.0, 0.05]), np.array([1.5e-3, 2e-3, 1.4e-3]), np.array([150, 140, 160])
BIN, KM_S = m2m.TopHat(0.05), u.km / u.s


def test_a_plain_error_is_in_the_unit_of_its_value():
    n = 1e9 * N
    assert m2m.Density(Z, n * u.kpc**-3, 0.03 * n, kernel=BIN).error == pytest.approx(0.03 * N)
    correlated = m2m.Density(Z, n * u.kpc**-3, covariance=np.diag((0.03 * n) ** 2), kernel=BIN)
    assert correlated.error == pytest.approx(0.03 * N)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: m2m.Density(Z, N, 3 * u.percent, kernel=BIN), "errors as absolute"),
        (lambda: m2m.Density(Z, N / u.pc**3, 0.01 * u.dex, kernel=BIN), "errors as absolute"),
        (lambda: m2m.Density(Z, np.log10(N) * u.dex(u.pc**-3), 0.01, kernel=BIN), "not a multiple"),
        (lambda: m2m.Density(Z, N, 1e-4 / u.pc**3, kernel=BIN), "its value is in no unit"),
        (lambda: m2m.Density(Z, N / u.pc**3, 1e-4 * u.Msun / u.pc**3, kernel=BIN), "of one kind"),
        (lambda: m2m.Density(1e3 * Z * u.pc, N, 1, kernel=m2m.TopHat(50)), "50 kpc wide"),
        (lambda: m2m.Density([0] * u.pc, [1], 1, kernel=m2m.TopHat(50)), "width in kpc"),
        (lambda: m2m.Density(1e2 * Z, N, 1, kernel=m2m.TopHat(5 * u.pc)), "points in kpc"),
        (lambda: m2m.MeanV2(4e3 * Z, V2 * KM_S**2, 1, kernel=m2m.TopHat(200)), "they reach 200"),
        (lambda: m2m.VelocityHistogram([0, 1] * KM_S, [1], 1, z_range=(0, 80)), "plain z_range"),
        (lambda: catalogues.bin_samples(1e3 * Z * u.pc, V2, [-50, 0, 50]), "taken to be in kpc"),
        (
            lambda: m2m.Observations(
                [
                    m2m.Density(Z, N / u.kpc**3, 1, kernel=BIN),
                    m2m.DensityV2(Z, N * V2, 1, kernel=BIN),
                ]
            ),
            "Make them agree",
        ),
    ],
)
def test_ambiguous_or_absurd_units_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("units")


def ways_in(columns, folder):
    """Functions that each build the same data from Quantities and plain arrays."""
    plain = {name: np.asarray(x) for name, x in columns.items()}
    units = {name: x.unit for name, x in columns.items() if hasattr(x, "unit")}
    headed = {f"{name} [{units[name]}]" if name in units else name: x for name, x in plain.items()}

    def in_code():
        kernel = m2m.TopHat(columns["kernel_width"])
        kinds = {"density": m2m.Density, "v2": m2m.MeanV2}.items()
        return m2m.Observations(
            kind(columns["z"], columns[k], columns[f"{k}_error"], kernel=kernel)
            for k, kind in kinds
        )

    def saved(table, name):
        Table(table).write(folder / name, overwrite=True)
        return m2m.Observations.read(folder / name)

    places = {name: k for k, name in enumerate(plain)}
    yield in_code
    yield lambda: m2m.Observations.read(columns)
    yield lambda: m2m.Observations.read(plain, units=units)
    yield lambda: m2m.Observations.read(
        np.transpose([*plain.values()]), columns=places, units=units
    )
    yield lambda: saved(headed, "profile.csv")
    yield lambda: saved(columns, "profile.ecsv")


@given(st.data())
def test_random_units_give_the_same_constraints_or_a_refusal(folder, data):
    def stated(values, *choices):
        return values.to(data.draw(st.sampled_from(choices)))

    def error(value):
        form = data.draw(st.sampled_from(["plain", "plain", "own", "own", "own", "%", "dex"]))
        own = 0.03 * value.si
        return {
            "plain": 0.03 * value.value,
            "own": own,
            "%": [3] * 3 * u.percent,
            "dex": [0.013] * 3 * u.dex,
        }[form]

    z = stated(Z * u.kpc, u.pc, u.kpc, u.lyr)
    density, v2 = stated(N / u.pc**3, u.pc**-3, u.kpc**-3), stated(V2 * KM_S**2, KM_S**2, "m2/s2")
    width = stated([50] * 3 * u.pc, z.unit, u.kpc)
    columns = {"z": z, "kernel_width": width if data.draw(st.integers(0, 3)) else width.value}
    columns |= {
        "density": density,
        "density_error": error(density),
        "v2": v2,
        "v2_error": error(v2),
    }
    relative = any(getattr(x, "unit", None) in (u.percent, u.dex) for x in columns.values())
    for build in ways_in(columns, folder):
        try:
            found = build()
        except ValueError:
            assert relative or not hasattr(columns["kernel_width"], "unit")
            continue
        value = np.append(N, V2)
        np.testing.assert_allclose(
            [found.z, found.value, found.error], [[*Z, *Z], value, 0.03 * value]
        )
        np.testing.assert_allclose([c.kernel.width for c in found], 0.05)
