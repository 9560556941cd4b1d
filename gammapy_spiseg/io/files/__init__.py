"""Files of any content: atomic writing, FITS, text, YAML, and limits on their size."""
