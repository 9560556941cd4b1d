"""Writers of the standard formats that other tools read."""
