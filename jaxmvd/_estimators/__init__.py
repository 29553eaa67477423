"""The machinery of the methods, behind the interface of `base`."""
