"""Find where J and H have entries, and then their values by a few products."""
