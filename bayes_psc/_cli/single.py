"""The commands for one treated unit or group: demo, fit, report and gmm."""

from pathlib import Path

import freq_psc
from bayes_psc._cli import data, describe, fit_flags
from bayes_psc._cli.command import Command, Output
from bayes_psc._cli.flag_names import Arguments, Flags, flag, pick, switch
from bayes_psc._cli.many_command import describe_many
from bayes_psc._cli.output import save_figure
from bayes_psc._fitting.fit import fit
from bayes_psc._fitting.posterior import Posterior
from bayes_psc._many.many_posterior import ManyPosterior, load
from bayes_psc._report import page
from bayes_psc._report.evidence import Evidence
from freq_psc import PanelError

_DATA = {"layout": data.LAYOUT, "panel": data.PANEL, "file": data.FILE, "model": fit_flags.MODEL}
_FITTING = _DATA | {"noise and priors": fit_flags.PRIORS, "sampling": fit_flags.SAMPLING}
_OUTPUT = fit_flags.OUTPUT | fit_flags.SAVE | fit_flags.PART
_PAGE: Flags = {
    "output": flag("the page; default: report.html", metavar="FILE", default="report.html"),
    "title": flag("the page's title"),
    "sensitivity": switch("include the sensitivity analyses; default: yes"),
    "n_jobs": flag("workers for the sensitivity analyses", int, "N"),
}
_DEMO_OUTPUT = _OUTPUT | {
    "plot": flag("the figure; default: california.png", metavar="FILE", default="california.png")
}
_NEXT = (
    "For a page with a verdict on this result, run psc demo --save california.nc and then "
    "psc report california.nc. For your own data, see psc fit --help."
)
_EXAMPLE = """\
psc {} sales.csv --unit store --time week --outcome sales \\
    --treated Leeds --start 2024-03-04 {}"""


def _demo(given: Arguments) -> Output:
    panel = freq_psc.datasets.california(donors="all")
    post = fit(panel, **fit_flags.fit_options({"seed": 1989} | given))
    evidence = _examine(post, given)
    output = describe.posterior(evidence, evidence.all_estimates)
    return Output([*output.parts, _NEXT], output.fields)


def _fit(given: Arguments) -> Output:
    evidence = _examine(fit(data.read_panel(given), **fit_flags.fit_options(given)), given)
    return describe.posterior(evidence, evidence.own_estimates)


def _report(given: Arguments) -> Output:
    if Path(given["file"]).suffix.lower() != ".nc":
        post = fit(data.read_panel(given), **fit_flags.fit_options(given))
    elif extra := [name for flags in _FITTING.values() for name in pick(given, flags)]:
        raise PanelError(f"A saved fit is reported as it is, so {extra[0]}= does not apply.")
    elif isinstance(saved := load(given["file"]), ManyPosterior):
        page.check_no_part(given.get("effects_begin"), given.get("effects_end"))
        return describe_many(saved, given)
    else:
        post = saved
    evidence = _examine(post, given)
    if given.get("sensitivity", True):
        evidence = page.with_analyses(evidence, given.get("n_jobs"), given["progressbar"])
    top = page.first_screen(evidence, given.get("title"))
    page.write_report(evidence, top, given["output"])
    fields = describe.posterior(evidence, evidence.all_estimates).fields
    return describe.first_screen(top, fields)


def _gmm(given: Arguments) -> Output:
    gmm = freq_psc.fit(data.read_panel(given), **pick(given, fit_flags.MODEL))
    if "plot" in given:
        save_figure(gmm.plot(level=given["level"]), given["plot"])
    return describe.gmm(gmm, given["level"])


def _examine(post: Posterior, given: Arguments) -> Evidence:
    """Write the fit's files first, so that a later refusal does not lose it."""
    if "save" in given:
        post.save(given["save"])
    if "plot" in given:
        save_figure(post.plot(level=given["level"]), given["plot"])
    return Evidence.of(post, given["level"], given.get("effects_begin"), given.get("effects_end"))


DEMO = Command(
    "demo",
    "see the method at work on California's Proposition 99",
    _demo,
    {"sampling": fit_flags.SAMPLING, "output": _DEMO_OUTPUT},
    "psc demo --save california.nc\npsc report california.nc",
    file=None,
)
FIT = Command(
    "fit",
    "estimate the effect, with its posterior and its checks",
    _fit,
    _FITTING | {"output": _OUTPUT},
    _EXAMPLE.format("fit", "--donors all --plot fit.png"),
)
REPORT = Command(
    "report",
    "write one HTML page with the finding and a verdict on it",
    _report,
    _FITTING | {"output": _OUTPUT, "report": _PAGE},
    _EXAMPLE.format("report", "--donors all -o leeds.html") + "\npsc report fit.nc",
    file="the data, as for psc fit, or a fit that --save wrote",
)
GMM = Command(
    "gmm",
    "estimate the effect by GMM alone, without sampling",
    _gmm,
    _DATA | {"output": fit_flags.OUTPUT},
    _EXAMPLE.format("gmm", "--donors York,Hull --json"),
)
