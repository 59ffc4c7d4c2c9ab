"""What other tools hand us, and what they make of our results."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import units
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time, TimeDelta

import arc2lake
from arc2lake import Arc2LakeError, Ephemeris, Selection, Settings
from arc2lake.archive import contents
from arc2lake.missions import kepler
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from tests.helpers import group

STAR = 900000001
pytestmark = pytest.mark.filterwarnings("ignore:.*tpfmodel", "ignore::zarr.errors.ZarrUserWarning")


@pytest.fixture(scope="module")
def arrays(files, cbv):
    table = Table.read(files[0], unit_parse_strict="silent")
    vectors = Table.read(cbv, "MODOUT_3_1")
    columns = (np.array(np.ma.filled(table[name], np.nan), float) for name in ("SAP_FLUX", "TIME"))
    return *columns, np.array(table["CADENCENO"]), vectors


def test_a_lightkurve_light_curve_and_its_cbvs(files, cbv, lake):
    import lightkurve
    from lightkurve.correctors.cbvcorrector import KeplerCotrendingBasisVectors

    with fits.open(cbv) as units_:
        units_[0].header.update(MISSION="Kepler")
        cbvs, others = (KeplerCotrendingBasisVectors.from_hdu(units_, module=module, output=1) for module in (3, 13))
        curve = lightkurve.read(files[0])
        star = group(lake).sel(target=STAR)
        result = arc2lake.correct_light_curve(curve, cbvs)
        assert len(curve) < len(cbvs)
        np.testing.assert_allclose(result["flux"], star["flux"].sel(cadence=result["cadence"]), rtol=1e-6)
        np.testing.assert_allclose(result["cdpp"], star["cdpp"], rtol=1e-3)
        for changed in (curve[:200].bin(time_bin_size=0.1), curve.fold(3.0)):
            with pytest.raises(Arc2LakeError, match=r"minutes apart|before you fold"):
                arc2lake.correct_light_curve(changed)
        with pytest.raises(Arc2LakeError, match="not of module 3"):
            arc2lake.correct_light_curve(curve, others)


def test_a_light_curve_that_lightkurve_wrote(files, tmp_path):
    import lightkurve

    lightkurve.read(files[0], quality_bitmask="none").write(tmp_path / "again.fits")
    ours, again = (contents.read(path.read_bytes()) for path in (files[0], tmp_path / "again.fits"))
    assert (
        repr(again[:-1]) == repr(ours[:-1]) and again.arrays["sap_flux"].tobytes() == ours.arrays["sap_flux"].tobytes()
    )
    np.testing.assert_allclose(again.arrays["time"], ours.arrays["time"], rtol=0, atol=1e-9)


def test_other_forms_of_the_same_arrays(arrays):
    flux, time, cadence, table = arrays
    vectors = np.array([table[f"VECTOR_{n}"] for n in range(1, 9)])
    vectors[:, np.isnan(flux)] = np.nan
    settings = Settings(
        ephemerides=Ephemeris("KIC 7", Time(2454965.0, format="jd", scale="tdb"), TimeDelta(4 * units.d), 6 * units.h)
    )
    assert settings.ephemerides == (Ephemeris("KIC 7", 132, 4, 0.25),)

    def corrected(cbvs=vectors, time=time):
        return arc2lake.correct_light_curve(
            pd.Series(flux), cbvs, time=time, cadence=cadence, target="7", settings=settings, crowdsap=None
        )

    masked = [np.ma.array(np.nan_to_num(one, nan=1e20), mask=np.isnan(one)) for one in vectors]
    others = [corrected(cbvs) for cbvs in (table[::-1], table.to_pandas(), table.to_pandas().T, masked)]
    others += [corrected(time=one) for one in (time + 2454833, (time * units.d).to(units.h))]
    for other in others:
        np.testing.assert_allclose(other["flux"], corrected()["flux"], rtol=1e-9)


def test_curves_that_would_give_wrong_numbers_are_refused(arrays):
    flux, time, cadence, table = arrays
    masks = Settings(detrend=False, ephemerides=[Ephemeris(0, 132, 4, 0.2)])
    later = KEPLER_LONG.span(2).first - cadence[0]
    stitched = {"flux": np.r_[flux, flux], "time": np.r_[time, time + later * kepler.LONG_CADENCE_DAYS]}
    for arguments, message in [
        ({"time": time[0] + (time - time[0]) / 10, "cadence": cadence}, "2.94 minutes apart"),
        ({"flux": flux[::2], "time": time[::2]}, "58.8 minutes apart"),
        (stitched, "from Q1 into a later quarter"),
        ({"time": time + 54832.5, "settings": masks}, "not MJD"),
        ({"time": time - time[0], "settings": masks}, "not MJD"),
        ({"cbvs": table.to_pandas().to_numpy().T}, "holds times or cadence numbers"),
        ({"cbvs": table, "cadence": cadence + later}, "another quarter"),
        ({"crowdsap": 98}, "between 0 and 1"),
    ]:
        with pytest.raises(Arc2LakeError, match=message):
            arc2lake.correct_light_curve(**{"flux": flux} | arguments)
    with pytest.warns(UserWarning, match="centred on zero"):
        assert arc2lake.correct_light_curve(flux - np.nanmean(flux))["cdpp"].isnull().all()
    with pytest.warns(UserWarning, match="no corrected flux: no_cbvs"):
        arc2lake.correct_light_curve(flux, np.full((2, flux.size), np.nan))


def test_wrong_types_are_told_what_to_pass(lake, files, new, on):
    for call in (
        lambda: Settings(ephemerides="planets.csv"),
        lambda: Settings(exclude=[(1, 2)]),
        lambda: Selection(targets="stars.txt"),
        lambda: Selection(modouts=(2, 1)),
        lambda: Ephemeris(1, 130, 4 * units.m, 0.1),
        lambda: arc2lake.correct(lake, settings={"jumps": False}),
        lambda: arc2lake.export(lake, out=new, select=[STAR]),
        lambda: arc2lake.open_star(lake, "Kepler-10"),
        lambda: arc2lake.open_quarter(None),
        lambda: arc2lake.read_ephemerides(pd.DataFrame()),
        lambda: arc2lake.ingest(fits.HDUList(), new, **on),
        lambda: arc2lake.ingest(files[0].read_bytes(), new, **on),
        lambda: arc2lake.ingest(files[0], "memory://lake", **on),
    ):
        with pytest.raises(Arc2LakeError):
            call()
    assert arc2lake.ingest(pd.Series(files[:2]), new, select=Selection(targets=str(STAR)), **on).added == 1
    assert arc2lake.open_star(lake, f"KIC {STAR}", quarters=1).attrs["target"] == STAR


@pytest.mark.slow
def test_every_dataset_and_subset_can_be_saved(lake, arrays, tmp_path):
    quarter = arc2lake.open_quarter(lake)
    star = arc2lake.open_star(lake, STAR)
    few = quarter[["flux", "cdpp", "status"]]
    datasets = [
        quarter.sel(target=STAR),
        few.isel(target=slice(5, 40), cadence=slice(7, 900)),
        few.isel(target=[40, 3, 4]),
    ]
    datasets += [
        few.isel(cadence=3),
        star.isel(cadence=slice(9, None)),
        arc2lake.open_metrics(lake).isel(target=slice(3, None)),
    ]
    datasets += [arc2lake.open_events(lake), arc2lake.correct_light_curve(arrays[0])]
    for number, dataset in enumerate(datasets):
        dataset.to_zarr(tmp_path / f"{number}.zarr")
        xr.testing.assert_equal(xr.open_zarr(tmp_path / f"{number}.zarr"), dataset)
        arc2lake.for_netcdf(dataset).to_netcdf(tmp_path / f"{number}.nc")
        xr.testing.assert_equal(
            xr.load_dataset(tmp_path / f"{number}.nc").drop_vars(["stage", "model"], errors="ignore"),
            dataset.drop_vars(["stage", "model"], errors="ignore"),
        )
    assert json.loads(xr.load_dataset(tmp_path / "0.nc").attrs["settings"]) == quarter.attrs["settings"]


def test_lightkurve_can_choose_a_column_and_write_our_curve(lake, tmp_path):
    import lightkurve

    (path,) = arc2lake.export(lake, out=tmp_path, select=Selection(targets=STAR), flux_name="ARC2_FLUX")
    star = arc2lake.open_quarter(lake).sel(target=STAR)
    for column, name in (("sap_flux", "sap_flux"), ("arc2_flux", "flux")):
        curve = lightkurve.read(path, flux_column=column, quality_bitmask="none")
        np.testing.assert_array_equal(curve.flux.filled(np.nan).value, star[name])
    written = arc2lake.to_lightkurve(lake, STAR, normalize=False).to_fits()
    assert written[0].header["CHANNEL"] == 5 and "LONGSTRN" in fits.getheader(path, 1)
    np.testing.assert_array_equal(written[1].data["FLUX"], star["flux"])
    if shutil.which("fitsverify"):
        lines = subprocess.run(["fitsverify", path], capture_output=True, text=True).stdout.splitlines()
        assert all("has a null value" in line for line in lines if line.startswith("*** "))  # as the mission's have
