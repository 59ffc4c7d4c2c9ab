"""The lake: its Zarr layout, reads and writes, and the record of what is finished."""
