"""Tasks that fit the same controls, run so that those fits are made once."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial

from freq_psc._common.parallel import Outcome, run_tasks
from freq_psc._placebo.fits import Store, sharing_placebos


def run_sharing(
    tasks: Sequence[Callable[[], object]],
    cohorts: Sequence[Hashable],
    label: str,
    n_jobs: int | None,
    progressbar: bool,
) -> list[Outcome]:
    """Run each cohort's first task, and then the rest with the controls' fits that it made."""
    firsts = sorted({cohort: i for i, cohort in reversed(list(enumerate(cohorts)))}.values())
    stores: dict[Hashable, Store] = {cohort: {} for cohort in cohorts}
    outcomes: dict[int, Outcome] = {}
    for batch in filter(None, (firsts, sorted({*range(len(tasks))} - {*firsts}))):
        jobs = [partial(_with_store, tasks[i], stores[cohorts[i]], batch is firsts) for i in batch]
        for i, outcome in zip(batch, run_tasks(jobs, label, n_jobs, progressbar), strict=True):
            value, store = outcome.value or (None, {})
            stores[cohorts[i]] |= store
            outcomes[i] = replace(outcome, value=value)
    return [outcomes[i] for i in range(len(tasks))]


def _with_store(task: Callable[[], object], store: Store, first: bool) -> tuple[object, Store]:
    """Return the task's value, and the controls' fits if later tasks will want them."""
    with sharing_placebos(dict(store)) as filled:
        return task(), filled if first else {}
