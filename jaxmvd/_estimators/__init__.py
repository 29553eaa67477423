"""The methods, each behind the interface of `base`."""
