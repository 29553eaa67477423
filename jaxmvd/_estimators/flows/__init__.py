"""How much probability crosses a site: draws, thresholds and their roots."""
