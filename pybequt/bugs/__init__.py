"""BUGS text that needs no JAGS: the renderer of templates, and the plain model for reading."""
