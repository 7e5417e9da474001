"""Records what a build depends on."""
