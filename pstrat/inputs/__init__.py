"""From any frame and a formula to clean columns and matrices."""
