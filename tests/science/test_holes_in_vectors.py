"""Vectors that lack a few cadences cost a star those cadences, and no others."""

from dataclasses import replace

import lightkurve
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from click.testing import CliRunner

import arc2lake
from arc2lake import CadenceRange, Settings
from arc2lake.cli.oxford import keplersc
from arc2lake.codes import PriorUsed, Status
from arc2lake.missions.products.k2_long import K2_LONG
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.kepler_short import KEPLER_SHORT
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.science.channel import channel_from
from tests.helpers import edited, group, k2_suns, method_for, suns, tess_suns
from tests.short_cadence.test_method import in_pieces

SKIES = {
    KEPLER_LONG: lambda: suns(1, 3),
    KEPLER_SHORT: lambda: suns(1, 3),
    TESS_SPOC: lambda: tess_suns(1, 3, exptime=600, jitter=0.02),
    K2_LONG: lambda: k2_suns(1, 3),
}
HOLE = 700


def with_hole(channel, hole):
    vectors = channel.vectors.copy()
    vectors[:, hole] = np.nan
    return replace(channel, vectors=vectors)


@pytest.mark.parametrize("product", SKIES, ids=str)
@pytest.mark.parametrize("is_masked", [False, True])
def test_one_nan_costs_one_cadence(product, is_masked):
    detector, [(sun, star)] = SKIES[product]()
    star = in_pieces(star, (1, 1.03, 0.96)) if product is KEPLER_SHORT else star
    channel = channel_from(detector.vectors, 8, star.bins)
    cadence = star.first_cadence + HOLE
    method = method_for(product, exclude=[CadenceRange(cadence, cadence)] if is_masked else [])
    whole, holed = (method.correct(star, one) for one in (channel, with_hole(channel, HOLE)))

    assert (holed.status, holed.n_uncovered, whole.n_uncovered, holed.n_outliers) == (Status.OK, 1, 0, 0)
    assert holed.n_cbv == whole.n_cbv > 0 and np.isfinite(holed.jump_flux[HOLE])
    for name in ("flux", "flux_err"):
        assert np.flatnonzero(np.isnan(getattr(holed, name)) != np.isnan(getattr(whole, name))).tolist() == [HOLE]
    assert np.nanstd(holed.flux - whole.flux) < 0.05 * sun.error
    np.testing.assert_allclose([holed.cdpp, holed.sigma], [whole.cdpp, whole.sigma], rtol=0.05)
    assert np.isfinite([holed.added_noise, holed.pdc_disagreement, *holed.sketch]).all()


def test_a_long_hole_is_refused_unless_the_user_has_excluded_it():
    detector, [(_, star)] = suns(1, 3)
    channel = with_hole(channel_from(detector.vectors, 8, star.bins), slice(HOLE, HOLE + 200))
    assert method_for().correct(star, channel).status == Status.CBVS_DO_NOT_COVER
    excluded = CadenceRange(star.first_cadence + HOLE, star.first_cadence + HOLE + 199)
    result = method_for(exclude=[excluded]).correct(star, channel)
    assert (result.status, result.n_uncovered) == (Status.OK, np.isfinite(star.flux[HOLE : HOLE + 200]).sum())


def test_every_way_in_keeps_the_star_and_says_what_it_lost(files, cbv, new, on, tmp_path):
    def blank_one(units):
        for unit in (unit for unit in units[1:] if len(unit.data)):
            unit.data["VECTOR_2"][HOLE] = np.nan

    holed = edited(cbv, tmp_path / cbv.name, blank_one)
    summary = arc2lake.run(files, new, cbv=holed, settings=Settings(prior="ensemble"), **on)
    assert summary.ok and "In 50 stars the corrected flux is NaN at cadences that the CBVs lack" in str(summary)
    run = group(new)
    assert (run["prior"] == PriorUsed.ENSEMBLE).all() and (arc2lake.open_metrics(new)["n_uncovered"] == 1).all()
    assert (run["flux"].count("cadence") == run["jump_flux"].count("cadence") - 1).all()
    assert arc2lake.inject(new, "transits", trials=3, **on)["pearson"].min() > 0.8
    figure = arc2lake.plot(new, int(run["target"][0]), fits=True)
    assert all(np.isfinite(line.get_ydata()).any() for axes in figure.subfigs[-1].axes for line in axes.lines)

    vectors = Table.read(holed, "MODOUT_{MODULE}_{OUTPUT}".format_map(fits.getheader(files[0])))
    with pytest.warns(UserWarning, match="n_uncovered is 1"):
        alone = arc2lake.correct_light_curve(lightkurve.read(files[0]), vectors)
    done = CliRunner().invoke(keplersc, [str(files[0]), str(holed), "--savedir", str(tmp_path / "out")])
    assert done.exit_code == 0 and "the CBVs lack (1)" in done.output
    assert np.isfinite(fits.getdata(tmp_path / "out" / files[0].name)["CBV_FLUX"]).sum() == alone["flux"].count()
