"""A fit as one netCDF file. docs/formats.md describes the format."""

from pybequt.posterior.storage.netcdf import StoredFit, read_fits, write_fit, write_fits

__all__ = ["StoredFit", "read_fits", "write_fit", "write_fits"]
