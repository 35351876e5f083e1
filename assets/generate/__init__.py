"""Makes the test checkpoints, and their expected outputs with transformers."""
