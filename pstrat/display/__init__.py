"""Tables and plots. They take plain text and frames, and know nothing of models."""
