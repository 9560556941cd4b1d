"""Readers and writers. Nothing is imported here, so that light readers stay light."""
