"""The arguments that BeQut's functions share, described once."""

from pybequt.support.arguments import describing

described = describing("""
data : DataFrame or path
    One row for each measurement. A path goes through `read_table`.
shared : dict
    `n_chains`, `n_iter`, `n_burnin`, `n_thin`, `n_adapt`, `save_jagsUI`, `parallel`, `seed`,
    `progress` and `engine`.
formGroup : str
    The column of subjects: ``"~ id"``.
precision : float
    The precision of the priors.
object : Fit
    Any fit, a loaded one too.
formFixed : str
    The response and the fixed effects of the location: ``"y ~ time"``.
formRandom : str
    The random effects of the location: ``"~ time"``.
tau : float
    The quantile order. `scALDreg` also takes one for each subject.
formFixedScale : str
    The fixed effects of log σ; in `scALDreg`, with the response.
formRandomScale : str
    The random effects of log σ.
""")
