"""The statistics: arrays of per-problem moments in, arrays of estimates out. NumPy and SciPy only."""
