"""From lake to result: plain xarray objects, figures, the report, and export."""
