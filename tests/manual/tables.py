"""The manual's tables of variables and flags, made from the code. `python -m tests.manual.tables` rewrites them."""

import re

import click

from arc2lake import schema
from arc2lake.cli import shared_flags
from arc2lake.cli.main import main
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from tests.helpers import ROOT

TABLES = {
    "raw": schema.named(schema.raw_with(schema.POSITIONS), KEPLER_LONG),
    "result": schema.named(schema.RESULT, TESS_SPOC),
    "trial": schema.named(schema.TRIAL, KEPLER_LONG),
    "months": schema.MONTHS,
    "pixels": schema.STAMPS | schema.PIXELS,
}
_SIGNALS = ("survival", "sinusoids", "slow_waves", "transits", "steps", "dropouts", "flares")
TABLES |= {name: schema.named(schema.TRIALS[name], KEPLER_LONG) for name in _SIGNALS}
_NOT_SHOWN = {schema.STAR: "", ("trial",): "", ("event",): "", schema.CUBE: " (curve)"}
_IN_PROSE = {"--lake-option", "--quarter", "--sector", "--campaign"}


def of_variables(table):
    """Without those that only label an axis or a star."""
    lines = ["| Variable | Meaning |", "|---|---|"]
    for name, one in table.items():
        if one.dims != (name,) and not one.is_coordinate and (name, one.dims) != ("target", ("trial",)):
            dims = _NOT_SHOWN.get(one.dims, f" ({', '.join(one.dims)})")
            units = "" if one.units in ("1", schema.FLUX) else f" ({one.units})"
            lines.append(f"| `{name}`{dims} | {one.long_name}{units} |")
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
    """The flags that commands share are described once. Those of the simpler commands are left to --help."""
    groups = {
        name: flags_in(click.command()(getattr(shared_flags, name)(lambda: None)))
        for name in ("science", "selecting", "computing")
    }
    tables = {name: of_flags(flags.values()) for name, flags in groups.items()}
    shared = {flag for group in groups.values() for flag in group} | _IN_PROSE
    for name in ("run", "inject", "plot", "export"):
        tables[name] = of_flags(flag for text, flag in flags_in(main.commands[name]).items() if text not in shared)
    rows = [f"| `{name}` | {one.get_short_help_str(120)} |" for name, one in main.commands.items()]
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
