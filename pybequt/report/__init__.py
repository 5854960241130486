"""A fit for reading: printed, in a notebook, or as one page."""
