"""From the user's functions to a program. Only this knows jaxprs."""
