"""The compiled engine. docs/sampler.md explains its method."""
