"""Processes and horizons. Each process supplies its steps, its site and its coupling."""
