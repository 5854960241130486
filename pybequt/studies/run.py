"""Run the replicates that a study's folder does not hold yet."""

import contextlib
from typing import Any

from pybequt.engines.choice import choose_engine
from pybequt.errors import PyBeQutError, check_count
from pybequt.fitting import design_for
from pybequt.sampling.settings import check_cores
from pybequt.studies import executors
from pybequt.studies.folder import appending, claim, read_outcomes, read_scenario
from pybequt.studies.results import StudyResults
from pybequt.studies.scenario import COMPETITORS, Scenario, replicate_data, specification
from pybequt.support import limits
from pybequt.support.arguments import described
from pybequt.support.files import PathLike, as_path, make_folder
from pybequt.support.progress import progress_bar


@described
def study(
    folder: PathLike,
    scenario: Scenario | None = None,
    *,
    replicates: int = 0,
    selection: int = 0,
    cores: int | None = None,
    cluster: Any = None,
    retry_failed: bool = False,
    progress: bool = True,
) -> StudyResults:
    """Run, resume or enlarge a simulation study, and return all that its folder holds.

    Parameters
    ----------
    folder : path
        Where each replicate is written as it ends.
    scenario : Scenario, optional
        By default the folder's own, or else the paper's first.
    replicates : int
        How many data sets the ALDRM should have been fitted to; 0 only reads the folder.
    selection : int
        How many of them the LSLQMM and the LSMM should have been fitted to as well.
    cores : int, optional
        Local processes; by default one for each core.
    cluster : str or distributed.Client, optional
        A Dask scheduler's address, or a client, to run on instead. The results are the same.
    retry_failed : bool
        Run failed fits again, as after a machine ran out of memory.

    Returns
    -------
    StudyResults
        With the tables `estimates`, `wins`, `criteria`, `fits` and `counts`, and `plot`.

    Examples
    --------
    >>> tiny = bq.Scenario(n=10, m=10, chains=1, iterations=40, max_iterations=40)
    >>> len(bq.study("tiny", tiny, replicates=1, progress=False).fits())
    1
    """
    replicates = check_count("replicates", replicates, 0)
    selection = check_count("selection", selection, 0)
    limits.check_limit("replicates", max(replicates, selection), limits.REPLICATES)
    cores = check_cores(cores)
    path = as_path(folder)
    if scenario is not None and not isinstance(scenario, Scenario):
        raise PyBeQutError(
            f"scenario must be a Scenario, as in Scenario(n=200, m=10); got {scenario!r}."
        )
    if not replicates and not selection:
        if (stored := read_scenario(path)) is None:
            raise PyBeQutError(f"{path} holds no study. Give a number of replicates to start one.")
        claim(path, scenario or stored)
        return StudyResults(stored, read_outcomes(path))
    scenario = scenario or read_scenario(path) or Scenario()
    # A mistake in the scenario should stop the study, not fail each replicate.
    choose_engine(scenario.engine)
    design_for(specification(scenario, "aldrm"), replicate_data(scenario, 1))
    with appending(make_folder(path)) as append:
        plan = claim(path, scenario)
        outcomes = read_outcomes(path)
        done = {
            (o["replicate"], o["model"])
            for o in outcomes
            if not (retry_failed and o["status"] == "failed")
        }
        tasks = [
            (replicate, model)
            for replicate in range(1, max(replicates, selection) + 1)
            for model in (COMPETITORS if replicate <= selection else COMPETITORS[:1])
            if (replicate, model) not in done
        ]
        if cluster is None:
            results = executors.on_processes(plan, tasks, cores)
        else:
            results = executors.on_dask(plan, tasks, cluster)
        with contextlib.closing(results):
            for outcome in progress_bar("Replicates", len(tasks), progress, results, "fit"):
                append(outcome)
    return StudyResults(scenario, read_outcomes(path))
