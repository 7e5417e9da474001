"""What a build depended on, and whether that still holds."""
