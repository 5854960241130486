"""Everything that knows JAGS. Only values on the user's scale leave this package."""
