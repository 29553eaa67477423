"""The parts of `tune`. All but `runs` work on NumPy vectors, on the host."""
