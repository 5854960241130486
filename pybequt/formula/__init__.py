"""The formula language: R's terms and expressions, read and interpreted without `eval`."""
