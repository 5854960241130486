"""The tables and figures of a study.

`paper_tables.csv` holds the simulation results of Barbieri et al. (2025), arXiv:2512.12362.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pybequt.errors import PyBeQutError
from pybequt.simulation.presets import PAPER_TRUTH
from pybequt.studies.scenario import COMPETITORS, Scenario, full_truth, has_paper_formulas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STATUSES = ("converged", "unconverged", "failed")


@dataclass(frozen=True, repr=False)
class StudyResults:
    """Tables use the converged fits, as the paper's do, unless `unconverged` adds the others."""

    scenario: Scenario
    _outcomes: list[dict[str, Any]]

    def fits(self) -> pd.DataFrame:
        """One row for each fit: its status, length, worst R̂ and ESS, CPU time, error and engine.

        Returns
        -------
        DataFrame
            One row for each fit.
        """
        columns = [
            "replicate",
            "model",
            "status",
            "iterations",
            "r_hat",
            "ess",
            "cpu_seconds",
            "error",
            "engine",
        ]
        # Folders of format 1 do not name the engine, since there was only one.
        outcomes = [
            {"engine": None if "error" in outcome else "jags"} | outcome
            for outcome in self._outcomes
        ]
        return pd.DataFrame(outcomes, columns=columns)

    def counts(self) -> pd.DataFrame:
        """How many fits of each model converged, did not, or failed.

        Returns
        -------
        DataFrame
            Models × outcomes.
        """
        fits = self.fits()
        return pd.crosstab(fits["model"], fits["status"]).reindex(columns=_STATUSES, fill_value=0)

    def _usable(self, model: str, unconverged: bool) -> list[dict[str, Any]]:
        allowed = ("converged", "unconverged") if unconverged else ("converged",)
        return [o for o in self._outcomes if o["model"] == model and o["status"] in allowed]

    def estimates(self, unconverged: bool = False) -> pd.DataFrame:
        """Bias, mean posterior sd and coverage of the ALDRM, with their Monte Carlo errors.

        In a scenario of the paper, its figures stand beside them.

        Parameters
        ----------
        unconverged : bool
            Whether to count the fits that did not converge.

        Returns
        -------
        DataFrame
            One row for each parameter.
        """
        usable = self._usable("aldrm", unconverged)
        truth = full_truth(self.scenario)
        rows = {}
        names = usable[0]["estimates"] if usable else {}
        for name in names:
            variable, position = name.rstrip("]").split("[")
            index = tuple(map(int, position.split(",")))
            values = np.atleast_1d(truth[variable])
            true = float((np.diag(values) if values.ndim < len(index) else values)[index])
            estimates = pd.DataFrame(
                [o["estimates"][name] for o in usable], columns=["mean", "sd", "low", "high"]
            )
            coverage = ((estimates["low"] <= true) & (true <= estimates["high"])).mean()
            rows[name] = {
                "true": true,
                "mean": estimates["mean"].mean(),
                "bias": estimates["mean"].mean() - true,
                "bias_mcse": estimates["mean"].sem(),
                "sd": estimates["sd"].mean(),
                "sd_mcse": estimates["sd"].sem(),
                "coverage": coverage,
                "coverage_mcse": np.sqrt(coverage * (1 - coverage) / len(estimates)),
            }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")
        paper = pd.read_csv(Path(__file__).with_name("paper_tables.csv"), index_col="parameter")
        paper = paper[(paper["n"] == self.scenario.n) & (paper["m"] == self.scenario.m)]
        same_truth = all(np.array_equal(truth.get(n, []), v) for n, v in PAPER_TRUTH.items())
        if len(paper) and same_truth and has_paper_formulas(self.scenario):
            return table.join(paper[["mean", "sd", "coverage"]].add_prefix("paper_"))
        return table

    def criteria(self, unconverged: bool = False) -> pd.DataFrame:
        """The criteria by model and replicate, where all three models have a usable fit.

        Parameters
        ----------
        unconverged : bool
            Whether to count the fits that did not converge.

        Returns
        -------
        DataFrame
            One row for each fit, and one column for each criterion.
        """
        by_model = {
            model: {o["replicate"]: o["criteria"] for o in self._usable(model, unconverged)}
            for model in COMPETITORS
        }
        complete = sorted(
            set.intersection(*(set(by_replicate) for by_replicate in by_model.values()))
        )
        index = pd.MultiIndex.from_product([COMPETITORS, complete], names=["model", "replicate"])
        return pd.DataFrame([by_model[model][replicate] for model, replicate in index], index)

    def wins(self, unconverged: bool = False) -> pd.DataFrame:
        """The share of replicates in which each model has the smallest criterion; ties split.

        Parameters
        ----------
        unconverged : bool
            Whether to count the fits that did not converge.

        Returns
        -------
        DataFrame
            Criteria × models.
        """
        criteria = self.criteria(unconverged)
        best = criteria == criteria.groupby("replicate").transform("min")
        shares = (
            (best / best.groupby("replicate").transform("sum")).groupby("model", sort=False).mean()
        )
        return shares.T.assign(replicates=len(criteria) // len(COMPETITORS)).rename_axis(
            "criterion"
        )

    def plot(self, *others: "StudyResults", axes: Any = None) -> "Figure":
        """Box plots of C_Γ, MSE and MAE by model, and by m if other studies are given; 12 axes.

        Parameters
        ----------
        *others : StudyResults
            More studies to show beside this one.
        axes : Axes or list of Axes, optional
            Matplotlib axes to draw on, in place of new ones.

        Returns
        -------
        Figure
            The Matplotlib figure, which is not shown.
        """
        from pybequt.plots.boxes import plot_boxes

        tables: dict[str, pd.DataFrame] = {}
        for results in (self, *others):
            if (criteria := results.criteria()).empty:
                raise PyBeQutError(
                    "The box plots need replicates with all three models: give selection."
                )
            sizes_differ = any(other.scenario.n != self.scenario.n for other in others)
            size = f"\nn={results.scenario.n}" if sizes_differ else ""
            label = f"{size}\nm={results.scenario.m}" if others else ""
            tables |= {f"{model.upper()}{label}": criteria.loc[model] for model in COMPETITORS}
        return plot_boxes(tables, axes, per_colour=len(COMPETITORS))

    def __repr__(self) -> str:
        scenario = self.scenario
        fits = self.fits()
        sections = [
            f"Study of n = {scenario.n}, m = {scenario.m}, priors {scenario.priors!r}; converged "
            f"means every R-hat at most {scenario.target_rhat}",
            self.counts().to_string(),
        ]
        if len(troubled := fits[fits["status"] != "converged"]):
            sections.append(
                f"Left out of the tables:\n{troubled.to_string(index=False, na_rep='')}"
            )
        for table in (self.estimates(), self.wins()):
            if len(table):
                sections.append(table.to_string(float_format="{:.4f}".format))
        return "\n\n".join(sections)
