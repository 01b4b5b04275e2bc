"""Results objects: views that format and delegate."""
