"""Sources that the catalogue lacks: the search of a result, its record, and adding them."""
