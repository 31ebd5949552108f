"""The flags. One that is not given is left out, so that Python's own default applies."""

import argparse
from importlib import metadata
from typing import Any, NoReturn

from bayes_psc._cli import values
from freq_psc._errors import PanelError

Flags = dict[str, dict[str, Any]]


def _flag(help: str, type: Any = str, metavar: str | None = None, **more: Any) -> dict[str, Any]:
    return {"help": help, "type": type, "metavar": metavar, **more}


def _names(help: str) -> dict[str, Any]:
    return _flag(help, values.names, "A,B", action="extend")


def _choice(help: str, *choices: str) -> dict[str, Any]:
    return {"help": help, "choices": choices}


def _switch(help: str) -> dict[str, Any]:
    return {"help": help, "action": argparse.BooleanOptionalAction}


FILE: Flags = {
    "sheet": _flag("the workbook's sheet"),
    "encoding": _flag("such as cp1252"),
    "sep": _flag("the column separator, or tab"),
    "header": _flag("the header's row number", int, "ROW"),
    "decimal": _flag("the decimal mark: . or ,", metavar="MARK"),
    "dayfirst": _switch("whether 01/02/2024 is in February"),
    "date_format": _flag("a strptime format, such as %%Y%%m%%d", metavar="FORMAT"),
    "na_values": _names("further marks for a missing value"),
}
LAYOUT: Flags = {
    "unit": _flag("the column of units; alone, periods run across the columns", metavar="COLUMN"),
    "time": _flag("the column of periods; alone, units run across the columns", metavar="COLUMN"),
    "outcome": _flag("the outcome's column, or in a wide table its name", metavar="COLUMN"),
}
PANEL: Flags = {
    "treated": _flag("the treated unit (required)", metavar="UNIT"),
    "start": _flag("the first treated period (required)", metavar="PERIOD"),
    "donors": _names("default: auto"),
    "proxies": _names("default: every other unit"),
    "proxy_series": _names("columns whose donors' series are further proxies"),
    "covariates": _names("columns to adjust for"),
    "missing": _choice("what to do about a missing cell", "error", "locf", "drop"),
    "begin": _flag("the first period to use", metavar="PERIOD"),
    "end": _flag("the last period to use", metavar="PERIOD"),
    "anticipation": _flag("periods to leave out before the start", int, "N"),
    "washout": _flag("periods to leave out from the start on", int, "N"),
}
MODEL: Flags = {
    "moments": _choice("default: two_stage", "two_stage", "joint"),
    "weighting": _choice("default: identity for gmm, else 2sls", "identity", "2sls", "efficient"),
    "cov": _choice("GMM's covariance; default: hac", "hac", "hc"),
    "lags": _flag("HAC lags; default: by Andrews' rule", int, "N"),
    "trend": _flag(
        "auto, constant, linear, quadratic, cubic, free, spline[:DF], polynomial:DEGREE or "
        "seasonal:PERIOD[,HARMONICS]; default: constant for gmm, else auto",
        values.built(values.TRENDS, plain=True),
    ),
    "intercept": _switch("add an intercept to the bridge"),
    "covariate_effects": _choice("default: unit", "unit", "shared"),
    "bridge": _flag("linear, exp, logit or series[:DEGREE]", values.built(values.BRIDGES, True)),
    "effect": _choice("default: difference", "difference", "ratio"),
    "proxy_components": _flag("auto, none or a number", values.components, "N"),
    "period_weights": _flag("a weight for each post period", values.numbers, "1,1,2"),
}
PRIORS: Flags = {
    "noise": _choice("default: persistent", "persistent", "hc", "hac"),
    "priors": _choice("the priors of blocks that no other flag sets", "default", "flat"),
    "weights_prior": _flag(
        "normal:MU,SIGMA, flat, sum-to-one[:SIGMA], dirichlet[:CONCENTRATION] or horseshoe",
        values.built(values.PRIORS, plain=False),
        "PRIOR",
    ),
    "trend_prior": _flag(
        "normal:MU,SIGMA, flat or random-walk[:ORDER]", values.built(values.PRIORS, False), "PRIOR"
    ),
    "proxy_violation": _flag("the scale of a ProxyViolation prior", float, "SCALE"),
    "spillover": _flag("the scale of a Spillover prior", float, "SCALE"),
    "drift": _flag("the scale of a Drift prior", float, "SCALE"),
}
SAMPLING: Flags = {
    "sampler": _choice("default: nuts; exact needs no compiling", "nuts", "exact", "pymc"),
    "draws": _flag("for each chain; default: 1000", int, "N"),
    "chains": _flag("default: 4", int, "N"),
    "tune": _flag("default: 1000", int, "N"),
    "target_accept": _flag("default: 0.95", float, "RATE"),
    "seed": _flag("default: drawn, and reported", int, "N"),
}
_OUTPUT: Flags = {
    "level": _flag("of the intervals; default: 0.95", float, "P", default=0.95),
    "json": {"help": "print only JSON", "action": "store_true", "default": False},
    "plot": _flag("write the figure to this .png, .pdf or .svg file", metavar="FILE"),
}
_BAYES_OUTPUT: Flags = _OUTPUT | {
    "save": _flag("write the fit to this NetCDF file", metavar="FILE"),
    "progressbar": _switch("show progress on standard error") | {"default": True},
}
_REPORT: Flags = {
    "title": _flag("the page's title"),
    "sensitivity": _switch("include the sensitivity analyses; default: yes"),
    "n_jobs": _flag("workers for the sensitivity analyses", int, "N"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise PanelError(f"{message}. See {self.prog} --help.")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of `psc`."""
    parser = _Parser(prog="psc", description="Proximal synthetic control.")
    parser.add_argument("--version", action="version", version=metadata.version("bayes-psc"))
    commands = parser.add_subparsers(dest="command", required=True)
    data = {"layout": LAYOUT, "panel": PANEL, "file": FILE, "model": MODEL}
    bayes = data | {"noise and priors": PRIORS, "sampling": SAMPLING, "output": _BAYES_OUTPUT}
    for name, summary, groups in (
        (
            "demo",
            "fit California's Proposition 99",
            {"sampling": SAMPLING, "output": _BAYES_OUTPUT},
        ),
        ("gmm", "fit the GMM estimator to a file", data | {"output": _OUTPUT}),
        ("fit", "sample the posterior for a file", bayes),
        ("report", "write an HTML report of a file or a saved fit", bayes | {"report": _REPORT}),
    ):
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            usage=f"psc {name}{'' if name == 'demo' else ' FILE'} [options]",
            prog=f"psc {name}",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        if name != "demo":
            command.add_argument("file", metavar="FILE", help="CSV, TSV, Excel, Stata or Parquet")
        if name == "report":
            command.add_argument(
                "-o", "--output", "--out", default="report.html", metavar="FILE",
                help="default: report.html",
            )  # fmt: skip
        for title, flags in groups.items():
            group = command.add_argument_group(title)
            for flag, settings in flags.items():
                group.add_argument("--" + flag.replace("_", "-"), **settings)
    return parser
