"""A fit as one netCDF file. docs/formats.md describes the format."""

from pybequt.posterior.storage.netcdf import read_fit, write_fit

__all__ = ["read_fit", "write_fit"]
