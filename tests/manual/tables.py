"""The variable tables of docs/lake.md, from the schema. `python -m tests.layout_tables` rewrites them."""

import re

from arc2lake import schema
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from tests.helpers import ROOT

PAGE = ROOT / "docs/lake.md"
TABLES = {"raw": schema.raw_with([]), "cbv": schema.CBV, "result": schema.RESULT, "trial": schema.TRIAL}
TABLES |= {name: schema.TRIALS[name] for name in ("sinusoids", "slow_waves", "transits", "steps", "dropouts", "flares")}
_OF_TESS = schema.named(schema.RAW | schema.SPIKES | schema.RESULT, TESS_SPOC)
_OF_KEPLER = schema.named(schema.raw_with([]) | schema.RESULT, KEPLER_LONG)
TABLES = {name: schema.named(table, KEPLER_LONG) for name, table in TABLES.items()}
TABLES["tess"] = {
    name: one for name, one in _OF_TESS.items() if one.long_name != _OF_KEPLER.get(name, schema.TARGET).long_name
}
TABLES["months"] = schema.MONTHS
TABLES["pointing"] = {name: TABLES["tess"].pop(name) for name in (*schema.POSITIONS, "pointing", "pointing_status")}


def markdown(table):
    lines = ["| Variable | Dimensions | Type | Units | Meaning |", "|---|---|---|---|---|"]
    for name, one in table.items():
        codes = ", ".join(f"{int(code)} `{code.name.lower()}`" for code in one.flags or ())
        meaning = f"{one.long_name}: {codes}" if codes else one.long_name
        lines.append(f"| `{name}` | {', '.join(one.dims)} | {one.dtype} | {one.units.replace('1', '')} | {meaning} |")
    return "\n".join(lines)


def up_to_date(page):
    return re.sub(
        r"<!-- (\w+) -->\n(\|.*\n)*", lambda found: f"<!-- {found[1]} -->\n{markdown(TABLES[found[1]])}\n", page
    )


if __name__ == "__main__":
    PAGE.write_text(up_to_date(PAGE.read_text()))
