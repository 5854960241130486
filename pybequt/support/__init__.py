"""What every layer may use: arrays, files, limits and the machine."""
