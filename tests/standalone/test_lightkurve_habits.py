"""What lightkurve's users expect of one call: masks, collections, several sets of vectors, and cutouts."""

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import arc2lake
from arc2lake import Arc2LakeError, CadenceRange, Settings
from tests.helpers import group

pytestmark = pytest.mark.filterwarnings("ignore:.*tpfmodel")


@pytest.fixture(scope="module")
def lk():
    import lightkurve

    return lightkurve


@pytest.fixture(scope="module")
def sectors(lk, tmp_path_factory):
    """By sector: one star's file and LightCurve, and its single-scale and spike vectors."""
    from lightkurve.correctors.cbvcorrector import TessCotrendingBasisVectors

    found = {}
    for sector in (1, 2):
        folder = tmp_path_factory.mktemp("habits")
        arc2lake.simulate(folder, stars=1, sector=sector, exptime=1800, rotation=0, transits=0, flares=0, dropouts=0)
        with fits.open(next(folder.glob("*cbv.fits"))) as units:
            sets = [TessCotrendingBasisVectors.from_hdu(units, cbv_type=kind) for kind in ("SingleScale", "Spike")]
        path = next(folder.glob("*_lc.fits"))
        found[sector] = path, lk.read(path, flux_column="sap_flux", quality_bitmask=0), *sets
    return found


def test_true_in_a_mask_protects_a_cadence(sectors):
    _, curve, vectors, _ = sectors[1]
    mask = (np.arange(len(curve)) >= 200) & (np.arange(len(curve)) < 300)
    dimmed = curve.copy()
    dimmed["flux"] = curve.flux * (1 - 0.002 * mask)
    plain, masked = (arc2lake.correct_light_curve(one, vectors, mask=mask) for one in (curve, dimmed))
    np.testing.assert_allclose(masked["flux"][~mask], plain["flux"][~mask], rtol=1e-6)
    assert (masked["flux"] / plain["flux"])[mask].mean() == pytest.approx(0.998, abs=4e-4)
    settings = Settings(exclude=[CadenceRange(*map(int, curve.cadenceno[mask][[0, -1]]))])
    xr.testing.assert_equal(masked, arc2lake.correct_light_curve(dimmed, vectors, settings=settings))
    with pytest.warns(UserWarning, match="did you mean ~mask"):
        arc2lake.correct_light_curve(curve, vectors, mask=~mask)
    for wrong in (mask[1:], np.flatnonzero(mask), 0.5 * mask):
        with pytest.raises(Arc2LakeError, match="one boolean for each"):
            arc2lake.correct_light_curve(curve, vectors, mask=wrong)


def test_spike_vectors_are_fitted_as_in_a_lake(sectors, new, on):
    path, curve, vectors, spikes = sectors[1]
    arc2lake.run(path.parent, new, **on)
    result = arc2lake.correct_light_curve(curve, [spikes, vectors])
    in_lake = group(new, quarter="s0001-1800s").isel(target=0).sel(cadence=result["cadence"])
    assert result["n_spikes"] == in_lake["n_spikes"] > 0
    np.testing.assert_allclose(result["flux"], in_lake["flux"], rtol=2e-6)


def test_every_set_gives_its_vectors(sectors):
    _, curve, vectors, _ = sectors[1]
    values = vectors.align(curve).to_designmatrix().values.T
    settings = Settings(max_cbvs=4)
    together = arc2lake.correct_light_curve(curve, [values[::2], values[1::2]], settings=settings)
    xr.testing.assert_equal(together, arc2lake.correct_light_curve(curve, values, settings=Settings(max_cbvs=8)))


def test_each_curve_of_a_collection_finds_its_own_vectors(lk, sectors):
    curves = lk.LightCurveCollection([sectors[2][1], sectors[1][1]])
    masks = [curve.create_transit_mask(period=5, transit_time=1326, duration=0.3) for curve in curves]
    results = arc2lake.correct_light_curve(curves, [*sectors[1][2:], sectors[2][2]], mask=masks)
    assert [one.attrs["sector"] for one in results] == [2, 1]
    for result, curve, sets, mask in zip(results, curves, (sectors[2][2], sectors[1][2:]), masks, strict=True):
        xr.testing.assert_identical(result, arc2lake.correct_light_curve(curve, sets, mask=mask))
    for arguments, message in [
        ({"cbvs": [sectors[1][2], sectors[2][3]]}, "no CBVs are for the light curve of sector 2.*not of sector 2"),
        ({"cbvs": np.ones((2, len(curves[0])))}, "a list of 2"),
        ({"mask": masks[0]}, "a list of 2 arrays"),
        ({"crowdsap": 0.9}, "cannot be given for a collection"),
    ]:
        with pytest.raises(Arc2LakeError, match=message):
            arc2lake.correct_light_curve(curves, **arguments)
    with pytest.raises(Arc2LakeError, match="of sector 2, not of sector 1"):
        arc2lake.correct_light_curve(curves[1], [sectors[1][2], sectors[2][3]])


def as_eleanor(table, primary):
    primary.update(TIC_ID=primary.pop("TICID"))
    flux = table["SAP_FLUX"]
    columns = {"RAW_FLUX": flux, "CORR_FLUX": 0 * flux + 5, "FLUX_ERR": table["SAP_FLUX_ERR"]}
    return columns | {"QUALITY": table["QUALITY"], "FFIINDEX": table["CADENCENO"] - 1.0}


def as_tglc(table, primary):
    flux = table["SAP_FLUX"]
    columns = {"aperture_flux": flux, "psf_flux": np.nan * flux, "cal_psf_flux": 0 * flux + 1}
    return columns | {"TESS_flags": table["QUALITY"], "cadence_num": 0 * table["CADENCENO"]}


@pytest.mark.parametrize(("layout", "column"), [(as_eleanor, "raw_flux"), (as_tglc, "aperture_flux")])
def test_eleanor_and_tglc_have_their_uncorrected_flux_corrected(lk, sectors, tmp_path, layout, column):
    from astropy.table import Table

    path, curve, vectors, _ = sectors[1]
    table, primary = fits.getdata(path), fits.getheader(path)
    unit = fits.table_to_hdu(Table({"TIME": table["TIME"], **layout(table, primary)}))
    unit.header["TIMEDEL"] = 27.0
    fits.HDUList([fits.PrimaryHDU(header=primary), unit]).writeto(tmp_path / "other.fits")
    reader = lk.io.eleanor.read_eleanor_lightcurve if layout is as_eleanor else lk.io.tglc.read_tglc_lightcurve
    result = arc2lake.correct_light_curve(reader(tmp_path / "other.fits", quality_bitmask=0), vectors)
    expected = arc2lake.correct_light_curve(curve, vectors, crowdsap=1, flfrcsap=1, settings=Settings(pointing=False))
    assert result.attrs["flux_column"] == column and bool(result["flux_err"].count()) == (layout is as_eleanor)
    np.testing.assert_allclose(result["flux"], expected["flux"], rtol=1e-6)


def test_a_cutouts_row_numbers_give_way_to_its_times(lk, sectors):
    _, curve, vectors, _ = sectors[1]
    curve = curve[curve.quality.value == 0]
    columns = {"time": curve.time, "flux": curve.flux, "quality": curve.quality}
    cutout = arc2lake.correct_light_curve(lk.TessLightCurve(cadenceno=np.arange(len(curve)), **columns), vectors)
    numbered = arc2lake.correct_light_curve(lk.TessLightCurve(cadenceno=curve.cadenceno, **columns), vectors)
    np.testing.assert_array_equal(cutout["flux"], numbered["flux"])
    np.testing.assert_array_equal(cutout["cadence"], numbered["cadence"] - numbered["cadence"][0])


def test_plain_times_and_bins_come_back_as_they_went_in(lk, sectors):
    time = 1325.3 + np.arange(3000) / 720
    flux = 1e4 + np.random.default_rng(0).standard_normal(time.size)
    np.testing.assert_allclose(arc2lake.correct_light_curve(lk.LightCurve(time=time, flux=flux))["time"], time)
    binned = arc2lake.correct_light_curve(flux[::5], time=time[::5], cadence=np.arange(0, 3000, 5))
    assert binned["cadence"].values.tolist() == list(range(600)) and binned["cdpp"].sel(stage="arc2") > 0


def test_tables_that_name_no_detector_go_by_their_order(lk, files, cbv):
    curves = [lk.read(path) for path in files[:2]]
    tables = [fits.getdata(cbv, f"MODOUT_{curve.module}_{curve.output}") for curve in curves]
    for result, curve, table in zip(arc2lake.correct_light_curve(curves, tables), curves, tables, strict=True):
        xr.testing.assert_identical(result, arc2lake.correct_light_curve(curve, table))
    with pytest.raises(Arc2LakeError, match="do not say which curve"):
        arc2lake.correct_light_curve(curves, tables[0])


@pytest.mark.parametrize("shift", [-67, 0.5, 100.3])
@pytest.mark.parametrize("rows", [slice(None), slice(400, 900)])
def test_cadence_numbers_hold_when_times_count_from_another_zero(files, cbv, shift, rows):
    table = fits.getdata(files[0])[rows]
    arguments = {"flux": table["SAP_FLUX"], "cbvs": fits.getdata(cbv), "cadence": table["CADENCENO"]}
    shifted = arc2lake.correct_light_curve(time=table["TIME"] + shift, **arguments)
    np.testing.assert_array_equal(shifted["flux"], arc2lake.correct_light_curve(**arguments)["flux"])


def test_a_thinned_curve_is_corrected_with_a_warning(lk, files, cbv):
    with pytest.warns(UserWarning, match="3 cadences apart"):
        assert arc2lake.correct_light_curve(lk.read(files[0])[::3], fits.getdata(cbv))["flux"].count() > 500
