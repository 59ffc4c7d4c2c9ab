"""Real pixel files and cutouts."""

import lightkurve
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from arc2lake import correct_light_curve
from arc2lake.codes import Suspicion
from arc2lake.missions import tess as telescope
from tests.helpers import REAL_PIXELS

pytestmark = pytest.mark.filterwarnings("ignore:.*is suspect")


def real(pattern):
    if not REAL_PIXELS.is_dir():
        pytest.skip("the real pixel files are not in ../shared/pixels or $ARC2LAKE_PIXEL_DATA")
    return next(REAL_PIXELS.glob(pattern))


def test_the_missions_aperture_gives_the_missions_flux():
    result = correct_light_curve(lightkurve.read(real("kplr*targ*"), quality_bitmask="none"), aperture="mission")
    theirs = fits.getdata(real("kplr*llc.fits"))["SAP_FLUX"]
    assert_allclose(result["sap_flux"][np.isfinite(theirs)], theirs[np.isfinite(theirs)], rtol=1e-6)


@pytest.mark.parametrize("pattern, most", [("*c05*", 1100), ("*c04*", 5500), ("*c91*", 3200)])
def test_the_roll_is_removed(pattern, most):
    assert correct_light_curve(lightkurve.read(real(pattern)))["cdpp"].sel(stage="arc2") < most


def test_deep_dips_stay_and_scattered_light_goes():
    stamps = lightkurve.read(real("*s0019*"))
    result = correct_light_curve(stamps)
    flux = result["flux"] / result["flux"].median()
    assert 0.6 < flux.min() < 0.68 and flux.max() < 1.1 and not result["suspect"]
    assert int(result["cadence"][0]) == stamps.hdu[1].header["FFIINDEX"]
    with pytest.warns(UserWarning, match="hold the sky"):
        correct_light_curve(stamps.to_lightcurve(aperture_mask="threshold"))


def test_a_saturated_star_keeps_its_trail_and_most_of_its_stray_light_cadences():
    stamps = lightkurve.read(real("*s0016*"))
    result = correct_light_curve(stamps)
    assert result["aperture"].values[np.nanmedian(stamps.flux.value, axis=0) > 5e4].all()
    assert result["flux"][stamps.quality == 2048].notnull().mean() > 0.7
    assert np.ptp(result["flux"].dropna("cadence").values) < 6e-3 * result["flux"].median()


def test_an_old_cutout_with_no_star():
    result = correct_light_curve(lightkurve.read(real("*s0001*")))
    assert result.attrs["sector"] == 1 and int(result["suspect_reasons"]) & Suspicion.NO_STAR


def test_full_frames_get_the_numbers_that_the_mission_gave_them(tess):
    for path in [*tess.glob("one-star/hlsp*lc.fits"), *tess.glob("year/*lc.fits")]:
        table, header = fits.getdata(path, header=True)
        row = table[np.isfinite(table["TIME"])][-1]
        step = round(header["TIMEDEL"] * 86400) / 86400
        assert telescope.full_frame_number(row["TIME"] - row["TIMECORR"], step) == row["CADENCENO"]


def test_a_stamp_that_lightkurve_cut_smaller_still_has_its_star():
    stamps = lightkurve.read(real("*s0019*"))
    whole, cut = (correct_light_curve(one)["flux"] for one in (stamps, stamps.cutout(center=(5, 5), size=8)))
    assert float((cut / whole).median()) == pytest.approx(1, abs=0.1)
