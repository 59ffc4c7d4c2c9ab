"""Simulated sectors that share their stars but for one each, and slow, obvious ways to read them."""

import numpy as np
import xarray as xr

import arc2lake

FIRST = 90_000_000_001
SHARED = range(FIRST, FIRST + 18)
FLUXES = ("flux", "flux_err", "trend_err", "jump_flux", "sap_flux", "sap_flux_err", "pdcsap_flux", "pointing")


def only_in(sector):
    return SHARED.stop + sector - 1


def simulate_sector(folder, sector):
    sky = folder / f"s{sector}"
    arc2lake.simulate(sky, stars=len(SHARED) + sector, sector=sector, exptime=1800, channels=(3, 14), jitter=0.02)
    for target in range(SHARED.stop, only_in(sector)):
        next(sky.glob(f"*{target}*")).unlink()
    return sky


def add_sector(folder, sector, lake, **options):
    return arc2lake.run(simulate_sector(folder, sector), lake, **options)


def raw_groups(lake):
    paths = sorted(lake.glob("s*/raw"))
    return [xr.open_zarr(path, chunks=None) for path in paths]


def assert_lists_what_is_there(lake):
    table = arc2lake.list_stars(lake)
    columns = ("target", "ra", "dec", "tessmag", "channel")
    expected = [
        (*values, raw.attrs["sector"], row)
        for raw in raw_groups(lake)
        for row, values in enumerate(zip(*(raw[name].values.tolist() for name in columns), strict=True))
    ]
    assert sorted(table[[*columns, "sector", "row"]].itertuples(index=False, name=None)) == sorted(expected)


def assert_is_star(star, lake, target, normalize=True):
    """Compare it with what plain xarray reads from the groups."""
    pieces = []
    for raw in (raw for raw in raw_groups(lake) if target in raw["target"]):
        run = xr.open_zarr(lake / f"s{raw.attrs['sector']:04d}-1800s/arc2", chunks=None)
        row = {
            name: one.sel(target=target).values
            for group in (raw, run)
            for name, one in group.items()
            if one.ndim == 2 and "cadence" in one.dims
        }
        levels = {
            name: np.nanmedian(
                row[name.removesuffix("_err").replace("pointing", "flux").replace("trend", "flux")].astype(float)
            )
            for name in FLUXES
        }
        row |= {name: row[name] / np.float64(levels[name]) for name in FLUXES if normalize}
        pieces.append(
            row | {"cadence": raw["cadence"].values, "sector": np.full(raw.sizes["cadence"], raw.attrs["sector"])}
        )
    assert set(star.variables) == {*pieces[0], "exptime"} and star.attrs["target"] == target
    for name in pieces[0]:
        np.testing.assert_allclose(star[name], np.concatenate([piece[name] for piece in pieces]), 1e-14, err_msg=name)
