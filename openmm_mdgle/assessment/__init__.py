"""Is the data enough, and does the model follow it? Both are measured alike and compared."""
