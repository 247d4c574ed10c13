"""The same entries in other places: indexing, reshaping, joining and broadcasting."""
