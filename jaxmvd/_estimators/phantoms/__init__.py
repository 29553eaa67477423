"""Pairs of phantoms: their births, slots and couplings."""
