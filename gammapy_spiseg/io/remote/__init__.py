"""All that uses a network. Nothing here runs unless the user asks for a download."""
