"""The families of the response. Each is one file here that defines a `FAMILY`."""
