"""From files to raw cubes: `staging` reads each file once, and `raw` and `cbvs` take it into the lake."""
