"""Each engine runs one chain of one Model. `interface.py` says what an engine must offer."""
