"""Running `psc gmm` on an awkward input, in this process."""

import contextlib
import io
import json
import shlex
from pathlib import Path

from bayes_psc._cli import main

INPUTS = Path(__file__).parent / "files" / "inputs"


def run(*arguments):
    """Return the exit status, the output and the errors."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        return main(list(map(str, arguments))), out.getvalue(), err.getvalue()


def command(file, flags):
    status, out, err = run("gmm", file, *shlex.split(flags), "--donors", "all", "--json")
    assert status == 0, err
    return json.loads(out)


def refusal(file, flags="--time t --treated a --start 3"):
    status, _, err = run("gmm", file, *shlex.split(flags), "--donors", "all", "--json")
    assert status == 2
    return err
