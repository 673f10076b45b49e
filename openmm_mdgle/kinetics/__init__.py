"""What is measured alike on MD and on walkers."""
