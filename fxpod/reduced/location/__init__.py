"""Point sources: their responses, the search for them, and how sure their places are."""
