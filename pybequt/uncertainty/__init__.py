"""Which interval a fit quotes, and the sandwich that its robust ones come from."""
