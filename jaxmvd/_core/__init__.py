"""What every stage shares: errors, faults, primitives, hints to XLA and the hash."""
