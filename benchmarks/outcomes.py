"""A binary outcome of each subject's level, scale and skewness: coverage and calibration.

The subjects follow an ALDRM. Beside it stand two logistic regressions: on each subject's raw mean,
log sd and skewness, and on its true effects, which shows what the number of subjects alone costs.
Risks are predicted for a third as many new subjects, and set beside their true chances.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import pybequt as bq
from benchmarks.driver import run_all, study_parser

EFFECT_SDS = np.array([1.0, 0.4, 0.5])
ASSOCIATIONS = {"b": 0.6, "u": 1.5, "a": 0.8}
SHORT = {"engine": "numba", "chains": 1, "iterations": 2000, "thin": 1, "progress": False}


def cohort(rng, subjects, rows):
    effects = rng.normal(size=(subjects, 3)) * EFFECT_SDS
    chance = special.expit(-0.5 + effects @ list(ASSOCIATIONS.values()))
    died = (rng.random(subjects) < chance).astype(int)
    subject = np.repeat(np.arange(subjects), rows)
    b, u, a = effects[subject].T
    above, below = rng.exponential(size=(2, len(subject)))
    y = b + 0.4 * np.exp(u) * (above / special.expit(a) - below / special.expit(-a))
    truth = {"b": b, "u": u, "a": a, "chance": chance[subject]}
    return pd.DataFrame({"id": subject, "y": y, "died": died[subject], **truth})


def two_steps(data):
    by_subject = data.groupby("id")
    raw = by_subject["y"].agg(["mean", "std", "skew"])
    columns = sm.add_constant(raw.assign(std=np.log(raw["std"])))
    return sm.Logit(by_subject["died"].first(), columns).fit(disp=0)


def replicate(subjects, rows, number):
    rng = np.random.default_rng([rows, number])
    data = cohort(rng, subjects, rows)
    new = cohort(rng, subjects // 3, rows)
    each = "~ (1 | id)"
    fit = bq.aldrm("y ~ (1 | id)", data, each, each, outcome="died ~ 1", **SHORT, seed=number)
    figures = {}
    for effect, truth in ASSOCIATIONS.items():
        row = fit.summary().loc[f"association[{effect}[Intercept]]"]
        figures[effect] = row["estimate"]
        figures[f"{effect} covered"] = row["2.5%"] < truth < row["97.5%"]
    raw = two_steps(data)
    low, high = raw.conf_int().loc["std"]
    figures |= {"raw log sd": raw.params["std"], "raw covered": low < ASSOCIATIONS["u"] < high}
    held_out = new.groupby("id").first()
    held_out["risk"] = fit.predict_outcome(new, draws=400)["risk"]
    on_true_effects = smf.logit("died ~ b + u + a", data.groupby("id").first()).fit(disp=0)
    held_out["risk from true effects"] = on_true_effects.predict(held_out)
    return figures, held_out


def print_calibration(held_out, risk):
    """The slope is that of a logistic regression of the true chances on the risks' log odds."""
    log_odds = sm.add_constant(special.logit(held_out[risk]))
    regression = sm.GLM(held_out["chance"], log_odds, sm.families.Binomial())
    fitted = regression.fit(cov_type="cluster", cov_kwds={"groups": held_out["cohort"]})
    print(f"{risk}: slope {fitted.params[risk]:.3f} ± {fitted.bse[risk]:.3f}")
    fifth = pd.qcut(held_out[risk], 5, labels=False).to_numpy()
    by_fifth = held_out.groupby(fifth)[[risk, "chance"]].mean()
    print(by_fifth.T.round(3).to_string(header=False), flush=True)


def main():
    parser = study_parser(__doc__, replicates=100)
    parser.add_argument("--subjects", type=int, default=300)
    options = parser.parse_args()
    for rows in (5, 30):
        cases = [(options.subjects, rows, number) for number in range(options.replicates)]
        figures, risks = zip(*run_all(replicate, cases, options.cores), strict=True)
        print(f"{rows} rows: {pd.DataFrame(figures, dtype=float).mean().round(3).to_dict()}")
        held_out = pd.concat(dict(enumerate(risks)), names=["cohort"]).reset_index()
        for risk in ("risk", "risk from true effects"):
            print_calibration(held_out, risk)


if __name__ == "__main__":
    main()
