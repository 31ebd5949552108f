"""`psc many`: a posterior for each treated unit, their mean effect and their event study."""

from argparse import ArgumentTypeError
from dataclasses import replace
from pathlib import Path

import pandas as pd

from bayes_psc._cli import data, fit_flags, values
from bayes_psc._cli.command import Command, Output
from bayes_psc._cli.flag_names import Arguments, Flags, flag, pick, switch
from bayes_psc._cli.output import save_figure
from bayes_psc._many.fit_many import fit_many
from bayes_psc._many.many_posterior import ManyPosterior, load
from bayes_psc._report.many_page import (
    ReadOut,
    finding,
    reasons,
    report_many,
    unit_summary,
    verdict,
)
from freq_psc import PanelError
from freq_psc._common.errors import check_count
from freq_psc._display.rounding import Rounded, level_text
from freq_psc._display.summary import Summary

_ESTIMATES = ("att", "mean", "se", "lower", "upper", "simultaneous_lower", "simultaneous_upper")


def by_unit(text: str) -> str | dict[str, str]:
    """Read "A=1,B=2" as a mapping. Anything else is a column's name."""
    if "=" not in text:
        return text
    pairs = [part.rpartition("=") for part in values.names(text)]
    if not all(unit for unit, _, _ in pairs):
        raise ArgumentTypeError(f"give a column, or UNIT=VALUE for each unit, not {text!r}")
    return {unit.strip(): value.strip() for unit, _, value in pairs}


_ROLLOUT: Flags = {
    "treatment": flag("a 0/1 column, which stays 1 once it is", metavar="COLUMN"),
    "starts": flag("in its place: a column of starts, or A=2001,B=2004", by_unit, "STARTS"),
    "n_post": flag("follow each unit for at most so many periods", int, "N"),
    "not_yet_treated": switch("whether units are controls until their own starts"),
}
_STUDY: Flags = {
    "weights": flag("for the means: a column, or A=2,B=1; default: equal", by_unit, "WEIGHTS"),
    "before": flag("periods to hold out before the start", int, "N"),
    "after": flag("periods to show from the start on; default: all", int, "N"),
}
_SAMPLER = fit_flags.SAMPLING["sampler"] | {"help": "default: exact where it applies, else nuts"}
FASTEST_SAMPLING = fit_flags.SAMPLING | {"sampler": _SAMPLER}
_FITTING: dict[str, Flags] = {
    "layout": data.LAYOUT,
    "roll-out": _ROLLOUT,
    "panel": {
        name: settings
        for name, settings in data.PANEL.items()
        if name not in ("treated", "start", "treatment", "combine")
    },
    "file": data.FILE,
    "model": fit_flags.MODEL,
    "noise and priors": fit_flags.PRIORS,
    "sampling": FASTEST_SAMPLING,
}
CORES: Flags = {"n_jobs": flag("workers for the units' fits", int, "N")}
PAGE: Flags = {
    "output": flag("write a report to this HTML file", metavar="FILE"),
    "title": flag("the page's title"),
}


def _run(given: Arguments) -> Output:
    for name, least in (("before", 0), ("after", 1)):
        check_count(name, given.get(name, least), least)
    saved = Path(given["file"]).suffix.lower() == ".nc"
    return describe_many(_opened(given) if saved else _fitted(given), given)


def _fitted(given: Arguments) -> ManyPosterior:
    table, layout, roles = data.read_long_table(given)
    rollout = pick(given, _ROLLOUT | CORES)
    return fit_many(table, **layout | rollout | roles | fit_flags.fit_options(given))


def _opened(given: Arguments) -> ManyPosterior:
    if extra := [name for flags in _FITTING.values() for name in pick(given, flags)]:
        raise PanelError(f"A saved result is read as it is, so {extra[0]}= does not apply.")
    many = load(given["file"])
    if not isinstance(many, ManyPosterior):
        raise PanelError(f"{given['file']} holds no result of psc many. Open it with psc report.")
    return many


def rounded_table(table: pd.DataFrame) -> pd.DataFrame:
    """Write each row's estimates to the digits that its interval leaves, under the same names."""
    cells = table.astype(object)
    numbers = [name for name in table if name in _ESTIMATES]
    for k, (_, row) in enumerate(table.iterrows()):
        one = Rounded(row[numbers[0]], row["lower"], row["upper"])
        texts = ["" if pd.isna(value) else one.text(value) for value in row[numbers]]
        cells.iloc[k, table.columns.get_indexer(numbers)] = texts
    return cells


def describe_many(many: ManyPosterior, given: Arguments) -> Output:
    """Write the files that were asked for, the fits first, and return what is to be printed."""
    level, many = given["level"], replace(many, **pick(given, ("n_jobs", "progressbar")))
    if "save" in given and many.fits:
        many.save(given["save"])
    readout = ReadOut.of(many, level, **pick(given, _STUDY))
    if "plot" in given:
        save_figure(readout.plot_study(), given["plot"])
    if "output" in given:
        report_many(readout, given["output"], given.get("title"))
    units, average, checks = unit_summary(readout), readout.average, reasons(readout)
    grade = verdict(readout, checks)
    fields = {
        "finding": finding(readout),
        "verdict": grade.label,
        "checks": [vars(check) for check in checks],
        "att": average.att,
        "att_se": average.att_se,
        "level": level,
        "interval": average.interval(level),
        "relative_effect": average.relative_effect,
        "periods": vars(average.periods),
        "prior": readout.prior and readout.prior.table,
        "trial_runs": readout.trials.means,
        "weights": average.weights,
        "units": units.to_frame().join(many.table["note"]),
        "event_study": readout.study,
        "failures": many.failures,
        "notes": many.notes,
        "seed": many.seed,
    }
    facts = {"Intervals": f"{level_text(level)}; the simultaneous ones hold for all rows at once"}
    facts["Rows"] = "periods since the start"
    parts: list[str | Summary] = [finding(readout), f"Verdict: {grade.label}. {grade.meaning}"]
    parts += [f"- {check.text}" for check in checks]
    parts += [replace(units, table=rounded_table(units.to_frame()))]
    parts += [Summary("Event study", facts, rounded_table(readout.study).rename_axis(None))]
    return Output(parts, fields)


MANY = Command(
    "many",
    "estimate the effects on several treated units, and their event study",
    _run,
    _FITTING
    | {"summaries": _STUDY, "output": fit_flags.OUTPUT | fit_flags.SAVE | PAGE, "cores": CORES},
    "psc many laws.csv --unit state --time year --outcome deaths \\\n"
    "    --treatment law --donors all --save laws.nc -o laws.html\n"
    "psc many laws.nc --weights population --plot event.png",
    file="the data, as for psc fit, or a result that --save wrote",
)
