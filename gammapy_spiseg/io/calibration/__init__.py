"""The files of the official response."""
