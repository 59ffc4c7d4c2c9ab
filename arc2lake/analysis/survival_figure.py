"""The share of a sinusoid that survives the correction, against its period and amplitude."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from arc2lake.analysis import style
from arc2lake.analysis.trial_statistics import WRONG_PERIOD, has_wrong_period
from arc2lake.science.injection.survival import AMPLITUDES, PERIODS
from arc2lake.science.metrics import PPM

PANEL_HEIGHT = 1.9  # inches
_TELLS_APART = ("catalog", "author", "exptime")


def panels_of(trials: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The trials of each panel, by its title. Joined trials have also been measured in one of their spans."""
    table = trials.to_dataframe()
    if "span_share" in table:
        alone = table.assign(recovered_share=table["span_share"], recovered_period=table["span_period"])
        return {"In one span": alone, "Joined": table}
    if not (kinds := [name for name in _TELLS_APART if name in table and table[name].nunique() > 1]):
        return {"In one span": table}
    return {
        "In one span: " + ", ".join(f"{name} {value}" for name, value in zip(kinds, values, strict=True) if value): own
        for values, own in table.groupby(kinds)
    }


def cells_of(trials: pd.DataFrame) -> pd.DataFrame:
    """By place in AMPLITUDES and PERIODS: the median share, and whether most of the periods are wrong."""

    def nearest(values: pd.Series, grid: np.ndarray) -> np.ndarray:
        return np.abs(np.log(values.to_numpy()[:, None] / grid)).argmin(axis=1)

    places = [nearest(trials["amplitude"] / PPM, AMPLITUDES), nearest(trials["period"], PERIODS)]
    share = trials["recovered_share"].groupby(places).median()
    return pd.DataFrame({"share": share, "is_wrong": has_wrong_period(trials).groupby(places).mean() > 0.5}).dropna()


@style.styled
def survival(panels: Mapping[str, pd.DataFrame]) -> Figure:
    figure = style.new_figure(0.6 + PANEL_HEIGHT * len(panels))
    cells = {title: cells_of(trials) for title, trials in panels.items()}
    tried = [period for own in cells.values() for _, period in own.index] or [0]
    columns = range(min(tried), max(tried) + 1)
    rows = figure.subplots(len(panels), squeeze=False)[:, 0]
    for axes, (title, own) in zip(rows, cells.items(), strict=True):
        image = _draw(axes, own, columns)
        axes.set_title(f"{title} ({len(panels[title]):,} trials)", loc="left")
    rows[-1].set_xlabel(f"Period (days). A cross marks where most recovered periods are over {WRONG_PERIOD:.0%} out.")
    figure.colorbar(image, ax=rows, label="Median share recovered (%)", pad=0.015, aspect=12 * len(panels))
    return figure


def _draw(axes: Axes, cells: pd.DataFrame, columns: range) -> AxesImage:
    percent = np.full((AMPLITUDES.size, len(columns)), np.nan)
    for (row, period), share, is_wrong in cells.itertuples():
        column = period - columns.start
        percent[row, column] = 100 * share
        text = f"{round(100 * share)}{' ✕' if is_wrong else ''}".replace("-", "−")
        axes.text(column, row, text, ha="center", va="center", color="white" if share > 0.6 else style.BLACK)
    axes.set_xticks(range(len(columns)), [str(PERIODS[period]) for period in columns])
    axes.set_yticks(range(AMPLITUDES.size), [f"{100 * amplitude:g}%" for amplitude in AMPLITUDES])
    axes.set_ylabel("Amplitude")
    return axes.imshow(percent, "YlGnBu", vmin=0, vmax=100, origin="lower", aspect="auto")
