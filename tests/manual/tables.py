"""The manual's tables of variables and flags, made from the code. `python -m tests.manual.tables` rewrites them."""

import re

import click

from arc2lake import schema
from arc2lake.cli import shared_flags
from arc2lake.cli.main import main
from arc2lake.cli.oxford import keplerjc, keplersc
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.science.stage import results_of
from tests.helpers import ROOT

_KEPLERS_RUN = results_of(KEPLER_LONG.stages)
TABLES = {"raw": schema.raw_with([]), "cbv": schema.CBV, "result": _KEPLERS_RUN, "trial": schema.TRIAL}
TABLES |= {name: schema.TRIALS[name] for name in ("sinusoids", "slow_waves", "transits", "steps", "dropouts", "flares")}
_OF_TESS = schema.named(schema.RAW | schema.SPIKES | schema.RESULT, TESS_SPOC)
_OF_KEPLER = schema.named(schema.raw_with([]) | _KEPLERS_RUN, KEPLER_LONG)
TABLES = {name: schema.named(table, KEPLER_LONG) for name, table in TABLES.items()}
TABLES["tess"] = {
    name: one for name, one in _OF_TESS.items() if one.long_name != _OF_KEPLER.get(name, schema.TARGET).long_name
}
TABLES["months"] = schema.MONTHS
TABLES["pixels"] = schema.STAMPS | schema.PIXELS
TABLES["pointing"] = {name: TABLES["tess"].pop(name) for name in (*schema.POSITIONS, "pointing", "pointing_status")}


def of_variables(table):
    lines = ["| Variable | Dimensions | Type | Units | Meaning |", "|---|---|---|---|---|"]
    for name, one in table.items():
        codes = ", ".join(f"{int(code)} `{code.name.lower()}`" for code in one.flags or ())
        meaning = f"{one.long_name}: {codes}" if codes else one.long_name
        units = "" if one.units == "1" else one.units
        lines.append(f"| `{name}` | {', '.join(one.dims)} | {one.dtype} | {units} | {meaning} |")
    return "\n".join(lines)


def help_of(flag):
    has_default = flag.show_default and flag.default is not None
    return f"{flag.help} The default is `{flag.default}`." if has_default else flag.help


def of_flags(flags):
    lines = ["| Flag | Meaning |", "|---|---|"]
    for flag in flags:
        value = "" if flag.is_flag else flag.metavar or "|".join(flag.type.choices)
        usage = f"{flag.opts[0]} {value}".strip().replace("|", r"\|")
        lines.append(f"| `{usage}` | {help_of(flag)} |")
    return "\n".join(lines)


def flags_in(command):
    return {one.opts[0]: one for one in command.params if isinstance(one, click.Option)}


def of_commands():
    """A command's own table leaves out each shared group of flags that it has in full."""
    groups = {
        name: flags_in(click.command()(getattr(shared_flags, name)(lambda: None)))
        for name in ("science", "selecting", "computing")
    }
    tables = {name: of_flags(flags.values()) for name, flags in groups.items()}
    for name, command in (main.commands | {"keplerjc": keplerjc, "keplersc": keplersc}).items():
        flags = flags_in(command)
        shared = {flag for group in groups.values() if group.keys() <= flags.keys() for flag in group}
        if own := [flag for text, flag in flags.items() if text not in shared]:
            tables[name] = of_flags(own)
    rows = [f"| [`{name}`](#{name}) | {one.get_short_help_str(120)} |" for name, one in main.commands.items()]
    return tables | {"commands": "\n".join(["| Command | What it does |", "|---|---|", *rows])}


PAGES = {
    ROOT / "docs/reference/lake.md": {name: of_variables(table) for name, table in TABLES.items()},
    ROOT / "docs/reference/commands.md": of_commands(),
}


def up_to_date(page):
    def filled(found):
        return f"<!-- {found[1]} -->\n{PAGES[page][found[1]]}\n"

    return re.sub(r"<!-- (\w+) -->\n(\|.*\n)*", filled, page.read_text())


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(up_to_date(page))
