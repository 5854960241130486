"""A fitted model: the public face of the modules that answer questions about it."""

from pathlib import Path
from typing import TYPE_CHECKING

from pybequt.fit.figures import Figures
from pybequt.posterior.storage import read_fit, write_fit
from pybequt.sampling.sampler import sample_on
from pybequt.sampling.settings import DEFAULTS, Options
from pybequt.support.docstrings import documented
from pybequt.support.files import PathLike

if TYPE_CHECKING:
    pass


class Fit(Figures):
    """What the fitting functions and `load` return. No method changes it.

    Print it for the model, its priors and its estimates. `idata` holds the draws, `data` the rows
    that were fitted, `info` the settings and `code` the BUGS code.
    """

    @documented
    def save(self, path: PathLike) -> Path:
        """Write the fit, with the rows it was fitted to, as one netCDF file for `load` or ArviZ.

        Returns
        -------
        Path
            The file. It holds the data, so guard it as you do them.

        Examples
        --------
        >>> bq.load(fit.save("fit.nc")).info == fit.info
        True
        """
        return write_fit(self._posterior, self._record, path)

    @documented
    def extend(
        self,
        iterations: int,
        *,
        target_rhat: float | None = None,
        target_ess: float | None = None,
        max_iterations: int | None = None,
        checkpoint: PathLike | None = None,
        cores: int | None = None,
        progress: bool = True,
        engine: str = "auto",
    ) -> "Fit":
        """A longer fit: each chain goes on from its last draw, and then up to any targets.

        Parameters
        ----------
        iterations : int
            How many more iterations each chain runs.
        engine : "auto", "jags" or "numba"
            By default the fit's own. Either can go on from the other's draws.

        Returns
        -------
        Fit
            A new fit with this one's draws and the new ones.

        Examples
        --------
        >>> fit.extend(100, progress=False).info["iterations"] - fit.info["iterations"]
        100
        """
        stated: Options = {"target_rhat": target_rhat, "target_ess": target_ess}
        stated |= {"max_iterations": max_iterations, "checkpoint": checkpoint}
        stated |= {"cores": cores, "progress": progress, "engine": engine}
        return type(self)(*sample_on(self._posterior, self._record, iterations, DEFAULTS | stated))


@documented
def load(path: PathLike) -> Fit:
    """Open a file written by `Fit.save`. Nothing in the file is run as code.

    Returns
    -------
    Fit
        The fit as it was saved.

    Examples
    --------
    >>> bq.load(fit.save("fit.nc")).info["model"]
    'lqmm'
    """
    return Fit(*read_fit(path))
