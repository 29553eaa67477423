"""From the user's functions to a graph and its sites. Only this knows jaxprs."""
